import pytest

from stream_app.config.access import AccessSettings
from stream_app.config.service import ServiceSettings
from stream_app.errors import SettingsError
from stream_app.worker.kafka.access import confluent_options, faust_credentials
from tests.access.accounts import KAFKA_PASSWORD, USER, WRONG


def test_a_secret_s_file_wins_over_its_variable(tmp_path, monkeypatch):
    monkeypatch.setenv("LOADSTREAM_KAFKA_PASSWORD", WRONG)
    (tmp_path / "secret").write_text(f"{KAFKA_PASSWORD}\r\n")
    assert AccessSettings(kafka_password_file=str(tmp_path / "secret")).secret("kafka_password") == KAFKA_PASSWORD


@pytest.mark.parametrize("content", [None, b"", b"two\nlines", b"\xff"])
def test_a_secret_s_file_that_cannot_be_used_is_named_by_its_flag_alone(tmp_path, content):
    if content is not None:
        (tmp_path / WRONG).write_bytes(content)
    with pytest.raises(SettingsError, match="--read-token-file") as caught:
        AccessSettings(read_token_file=str(tmp_path / WRONG)).secret("read_token")
    assert WRONG not in str(caught.value)


@pytest.mark.parametrize(
    ("user", "tls", "protocol"),
    [(None, None, "PLAINTEXT"), (None, "on", "SSL"), (USER, None, "SASL_SSL"), (USER, "off", "SASL_PLAINTEXT")],
)
def test_a_password_goes_over_tls_unless_that_is_turned_off(monkeypatch, user, tls, protocol):
    monkeypatch.setenv("LOADSTREAM_KAFKA_PASSWORD", KAFKA_PASSWORD if user else "")
    access = AccessSettings(kafka_user=user, kafka_tls=tls)
    credentials = faust_credentials(access)
    assert confluent_options(access)["security.protocol"] == protocol
    assert (credentials.protocol.value if credentials else "PLAINTEXT") == protocol
    assert KAFKA_PASSWORD not in f"{access!r}{credentials!r}"


@pytest.mark.parametrize(
    ("given", "cure"),
    [
        ({"kafka_user": USER}, "LOADSTREAM_KAFKA_PASSWORD"),
        ({"kafka_ca_file": "absent.pem"}, "--kafka-ca-file"),
        ({"kafka_cert_file": __file__}, "unencrypted key"),
        ({"kafka_key_file": __file__}, "give --kafka-cert-file"),
        ({"kafka_ca_file": __file__, "kafka_tls": "off"}, "need TLS"),
    ],
)
def test_settings_that_cannot_work_are_refused_before_connecting(given, cure):
    with pytest.raises(SettingsError, match=cure):
        confluent_options(AccessSettings(**given))


@pytest.mark.parametrize(
    "url", [f"redis://:{WRONG}@host", f"redis://user:a@{WRONG}@host", f"redis://host?password={WRONG}"]
)
def test_a_password_in_a_url_is_not_shown(url):
    shown = repr(ServiceSettings(redis=url))
    assert ("redis='redis://" in shown, WRONG in shown) == (True, False)
