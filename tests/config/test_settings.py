import pytest

from stream_app.config.settings import load_settings
from stream_app.errors import SettingsError


def load(tmp_path, text, flags=None, environment=None):
    path = tmp_path / "loadstream.toml"
    path.write_text(text)
    return load_settings(flags or {}, path, environment or {})


def test_a_flag_beats_a_variable_which_beats_the_file(tmp_path):
    text = 'unit = "W"\nport = 1\nprefix = "file"\ndata-dir = "here"'
    settings = load(tmp_path, text, {"unit": "MW", "port": None}, {"LOADSTREAM_UNIT": "kW", "LOADSTREAM_PORT": "2"})
    assert (settings.meter.unit, settings.service.port, settings.service.prefix) == ("MW", 2, "file")
    assert (settings.service.data_dir, settings.meter.timezone) == ("here", "UTC")


def test_a_meters_own_table_beats_globs_which_beat_the_general_settings(tmp_path):
    text = '[meters."home-7"]\nunit = "W"\n[meters."home-*"]\nunit = "kW"\nprofile = "light"'
    settings = load(tmp_path, text, {"unit": "MW"})
    seen = [(s.unit, s.profile) for s in map(settings.for_meter, ("home-7", "home-8", "Home-8"))]
    assert seen == [("W", "light"), ("kW", "light"), ("MW", "full")]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('timezone = "Seoul"', "Asia/Seoul"),
        ('timzone = "UTC"', "did you mean 'timezone'"),
        ('holidays = "AU-XYZ"', "VIC"),
        ('holidays = "Narnia"', "ISO 3166"),
        ('model = "prophet"', "the models are .*naive"),
        ("[models.naive]\nspeed = 2", "options of model naive.*speed"),
        ('port = "high"', "port: Expected `int`"),
        ('[meters."a*"]\ntimezone = "Mars"', "meter 'a\\*'.*Mars"),
        ('[meters."a*"]\nport = 1', "unknown setting 'port'"),
        ("meters = 3", "table"),
        ("timezone = ", "not valid TOML"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, cause):
    with pytest.raises(SettingsError, match=cause):
        load(tmp_path, text)
