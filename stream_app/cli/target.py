"""Choose between `--kafka` and `--url`."""

import click

from stream_app.config.service import ServiceSettings
from stream_app.errors import SettingsError


def chosen_url(service: ServiceSettings) -> str | None:
    """The service's address, or None for Kafka. A flag wins over the other's variable or configuration key."""
    flags = click.get_current_context().params
    url, kafka = (flags["url"], flags["kafka"]) if flags["url"] or flags["kafka"] else (service.url, service.kafka)
    if url and kafka:
        raise SettingsError("both Kafka and a URL are set; choose one with either --kafka or --url")
    if not url and not kafka:
        raise SettingsError("say where the service is, with --kafka HOST:PORT or --url http://HOST:PORT")
    return url or None
