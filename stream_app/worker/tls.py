"""Certificates for Kafka's and Redis's clients."""

import ssl

from stream_app.errors import SettingsError

# Python sets this from 3.13 on. It refuses many a private CA that librdkafka and Redis's own client accept.
TOO_STRICT = ssl.VERIFY_X509_STRICT


def tls_context(server: str, ca: str | None, certificate: str | None, key: str | None) -> ssl.SSLContext:
    """Raises `SettingsError`, naming the flags of this `server`, for files that cannot be used."""
    if key and not certificate:
        raise SettingsError(f"--{server}-key-file needs its certificate; give --{server}-cert-file too")
    try:
        context = ssl.create_default_context(cafile=ca)
    except (OSError, ValueError):
        raise SettingsError(f"cannot read certificates from --{server}-ca-file; give the path of a PEM file") from None
    context.verify_flags &= ~TOO_STRICT
    if certificate:
        try:
            # Without a password, OpenSSL would ask the terminal for that of an encrypted key.
            context.load_cert_chain(certificate, key, password="")
        except (OSError, ValueError):
            cure = "give PEM files of a certificate and its unencrypted key"
            raise SettingsError(f"cannot use --{server}-cert-file and --{server}-key-file; {cure}") from None
    return context
