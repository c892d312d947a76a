import pytest

from models.dshw import Method
from models.kalman import Structure
from stream_app.config.settings import load_settings
from stream_app.errors import SettingsError
from stream_app.meter.meter import Meter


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


def test_a_meters_options_for_one_model_leave_those_of_the_others(tmp_path):
    general = "[models.dshw]\nrefit_hours = 24\n[models.tbats]\nrefit_hours = 24\n"
    settings = load(tmp_path, general + "[meters.a.models.tbats]\nrefit_hours = 48")
    assert settings.for_meter("a").models == {"dshw": {"refit_hours": 24}, "tbats": {"refit_hours": 48}}
    assert settings.for_meter("b").models == {"dshw": {"refit_hours": 24}, "tbats": {"refit_hours": 24}}


def test_a_table_of_options_gives_a_model_its_method_or_structure(tmp_path):
    text = '[models.dshw.method]\nform = "additive"\nhorizons = [1, 6]\n[models.kalman.structure]\nharmonics = 4'
    models = {model.name: model for model in Meter("m", load(tmp_path, text).meter).ensemble.models}
    assert models["dshw"].method == Method(form="additive", horizons=(1, 6))
    assert models["kalman"].structure == Structure(harmonics=4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('timezone = "Seoul"', "Asia/Seoul"),
        ('timzone = "UTC"', "did you mean 'timezone'"),
        ('holidays = "AU-XYZ"', "VIC"),
        ('holidays = "Narnia"', "ISO 3166"),
        ('model = "prophet"', "the models are .*naive"),
        ("[models.naive]\nspeed = 2", "options of model naive.*speed"),
        ("[models.regression]\nrefit_hours = 24.0", "regression: refit_hours: Expected `int`"),
        ('[models.kalman]\nrefit_hours = "24h"', "kalman: refit_hours: Expected `int"),
        ("[models.dshw]\nrefit_hours = 0", "dshw: refit_hours must be at least 1"),
        ("[models.dshw]\nwindow_hours = 30", "dshw: window_hours must be at least 36"),
        ("[models.kalman]\nwindow_hours = 30", "kalman: window_hours must be at least 36"),
        ('[models.tbats]\nshared_gains = "false"', "shared_gains: Expected `bool`"),
        ("[models.reference-line]\nhour = 3.5", "hour: Expected `int"),
        ('[models.dshw.method]\nfrom = "additive"', "method: unknown option 'from'; the options are form, "),
        ("[models.kalman.structure]\nharmonics = 13", "structure: harmonics must be from 0 to 12"),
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
