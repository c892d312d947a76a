"""Settings of who may reach the service, and of how it signs in to Kafka and Redis. docs/security.md has examples."""

import os
import re
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from stream_app.errors import SettingsError

SecretName = Literal[
    "kafka_password",
    "redis_password",
    "redis_sentinel_password",
    "read_token",
    "write_token",
    "weather_key",
    "archive_password",
]
Mechanism = Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"]

LONGEST_SECRET = 4096
_PASSWORD_IN_URL = re.compile(r"(?<=://).*(?=@)|(?<=password=)[^&]*", re.DOTALL)


class AccessSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """No field holds a secret, so none can become a flag or be printed. `secret` fetches one when it is needed."""

    kafka_tls: Annotated[
        Literal["on", "off"] | None, Meta(description="TLS to Kafka.  [default: on with a user or a certificate]")
    ] = None
    kafka_ca_file: Annotated[str | None, Meta(description="PEM file of the CAs that sign the brokers.")] = None
    kafka_cert_file: Annotated[str | None, Meta(description="PEM file of a client certificate for Kafka.")] = None
    kafka_key_file: Annotated[str | None, Meta(description="Its key, unless that is in the same file.")] = None
    kafka_user: Annotated[str | None, Meta(description="User to sign in to Kafka as, by SASL.")] = None
    kafka_sasl: Annotated[Mechanism, Meta(description="The SASL mechanism.")] = "PLAIN"
    kafka_password_file: Annotated[str | None, Meta(description="Or set LOADSTREAM_KAFKA_PASSWORD.")] = None
    redis_password_file: Annotated[str | None, Meta(description="Or set LOADSTREAM_REDIS_PASSWORD.")] = None
    redis_ca_file: Annotated[str | None, Meta(description="PEM file of the CAs that sign a rediss:// server.")] = None
    redis_cert_file: Annotated[str | None, Meta(description="PEM file of a client certificate for Redis.")] = None
    redis_key_file: Annotated[str | None, Meta(description="Its key, unless that is in the same file.")] = None
    redis_sentinel_user: Annotated[str | None, Meta(description="User to sign in to the Sentinels as.")] = None
    redis_sentinel_password_file: Annotated[
        str | None, Meta(description="Or set LOADSTREAM_REDIS_SENTINEL_PASSWORD.")
    ] = None
    read_token_file: Annotated[str | None, Meta(description="Or set LOADSTREAM_READ_TOKEN.")] = None
    write_token_file: Annotated[str | None, Meta(description="Or set LOADSTREAM_WRITE_TOKEN.")] = None
    weather_key_file: Annotated[str | None, Meta(description="Or set LOADSTREAM_WEATHER_KEY.")] = None
    archive_password_file: Annotated[str | None, Meta(description="Or set LOADSTREAM_ARCHIVE_PASSWORD.")] = None
    allow_anonymous: Annotated[
        bool, Meta(description="On any address, let anyone read or write where no token is set for it.")
    ] = False
    allowed_hosts: Annotated[
        str | None, Meta(description="Host names that requests without a token may use, as NAME[,NAME].")
    ] = None

    def secret(self, name: SecretName) -> str | None:
        """The content of the secret's file if one is named, or else its `LOADSTREAM_*` variable."""
        path = getattr(self, f"{name}_file")
        if path is None:
            return os.environ.get(f"LOADSTREAM_{name.upper()}", "").rstrip("\r\n") or None
        # The path is left out of errors, since it may be the secret itself, given by mistake.
        flag = f"--{name.replace('_', '-')}-file"
        try:
            with Path(path).open(encoding="utf-8-sig") as file:
                text = file.read(LONGEST_SECRET + 1).rstrip("\r\n")
        except OSError as error:
            raise SettingsError(f"cannot read {flag}: {error.strerror}; give the path of a file") from None
        except ValueError:
            text = ""
        if not text or "\n" in text or len(text) > LONGEST_SECRET:
            raise SettingsError(f"{flag} is not one line of text; put only the secret in it")
        return text

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self.__rich_repr__())
        return f"{type(self).__name__}({fields})"

    def __rich_repr__(self) -> list[tuple[str, object]]:
        """A subclass's URLs may have passwords in them."""
        values = ((name, getattr(self, name)) for name in self.__struct_fields__)
        values = ((name, "***" if name == "alert_webhook" and at else at) for name, at in values)
        return [(name, _PASSWORD_IN_URL.sub("***", at) if isinstance(at, str) else at) for name, at in values]


KAFKA_ACCESS = tuple(name for name in AccessSettings.__struct_fields__ if name.startswith("kafka_"))
