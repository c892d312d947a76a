"""Settings of the service and of the commands that talk to it."""

import math
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from msgspec import Meta

from stream_app.config.access import AccessSettings
from stream_app.config.alert_kinds import ALERT_KINDS

Days = Annotated[int, Meta(ge=1, le=36_500)]
SQLITE, POSTGRESQL = "sqlite:///", ("postgresql://", "postgres://")


class ServiceSettings(AccessSettings, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Each field is a flag, a `LOADSTREAM_*` variable and a key of the configuration file."""

    kafka: Annotated[str | None, Meta(description="Kafka brokers, as HOST:PORT[,HOST:PORT].")] = None
    redis: Annotated[
        str | None,
        Meta(description="Redis or Valkey, as redis://HOST:PORT or redis+sentinel://HOST:PORT[,HOST:PORT]/NAME."),
    ] = None
    url: Annotated[str | None, Meta(description="A running service, as http://HOST:PORT.")] = None
    data_dir: Annotated[str, Meta(description="Where the embedded service keeps its state.")] = "loadstream-data"
    host: Annotated[str, Meta(description="Address that HTTP listens on.")] = "127.0.0.1"
    port: Annotated[int, Meta(ge=0, le=65535, description="Port that HTTP listens on.")] = 6066
    prefix: Annotated[
        str, Meta(pattern=r"^[A-Za-z0-9._-]{1,200}$", description="Names the topics, consumer group and Redis keys.")
    ] = "loadstream"
    partitions: Annotated[int, Meta(ge=1, le=10_000, description="Partitions of the topics that are created.")] = 12
    replication: Annotated[
        Annotated[int, Meta(ge=1, le=100)] | None, Meta(description="Their replicas.  [default: the brokers']")
    ] = None
    retention_days: Annotated[
        Days | None, Meta(description="Days that they keep readings and weather.  [default: for ever]")
    ] = None
    snapshot_hours: Annotated[
        float, Meta(gt=0, le=87_600, description="Most hours between two snapshots of a meter's state on Kafka.")
    ] = 72
    output_retention_days: Annotated[
        Days | None, Meta(description="Days that they keep forecasts, alerts and rejections.  [default: the brokers']")
    ] = None
    compression: Annotated[
        Literal["none", "lz4", "zstd", "snappy", "gzip"], Meta(description="How messages sent to Kafka are compressed.")
    ] = "none"
    max_meters: Annotated[int, Meta(ge=1, description="Meters beyond which new ones are rejected.")] = 2_000_000
    session_seconds: Annotated[
        float, Meta(ge=1, le=60, description="Seconds of silence after which a worker loses its partitions.")
    ] = 15
    stall_seconds: Annotated[
        float, Meta(gt=0, description="Seconds of lag without progress after which /healthz fails.")
    ] = 300
    start_seconds: Annotated[
        int, Meta(ge=0, description="Seconds to wait for Kafka at the start. With 0, one try, for Redis too.")
    ] = 300
    cache_mb: Annotated[int, Meta(ge=0, description="Megabytes of meter state that a worker keeps in memory.")] = 128
    weather_days: Annotated[
        int, Meta(ge=1, le=36_500, description="Days that the store keeps weather, once it is past and has been sent.")
    ] = 14
    resend_seconds: Annotated[
        int, Meta(ge=0, description="Seconds that feeds get after a restart to resend, before meters count as silent.")
    ] = 30
    log_format: Annotated[
        Literal["text", "json"], Meta(description="Write the log as text, or as one JSON object a line.")
    ] = "text"
    meter_tag: Annotated[str, Meta(min_length=1, description="Tag of a metric that names the meter.")] = "meter"
    load_field: Annotated[str, Meta(min_length=1, description="Field of a metric that holds the load.")] = "load"
    temperature_field: Annotated[str, Meta(description="Field that holds the temperature in °C.")] = "temperature"
    quality_field: Annotated[str, Meta(description="Field that holds the quality flag.")] = "quality"
    good_quality: Annotated[
        str | None, Meta(description="The only quality flags that are good, such as 1,A.  [default: those of OPC]")
    ] = None
    archive: Annotated[
        str | None,
        Meta(description="A sqlite:/// or postgresql:// URL, or none.  [default: embedded, SQLite; with Kafka, none]"),
    ] = None
    archive_days: Annotated[int, Meta(ge=1, le=36_500, description="Days that the archive keeps a day.")] = 400
    alert_webhook: Annotated[str | None, Meta(description="A URL to post each alert to, as JSON.")] = None
    alert_kinds: Annotated[
        tuple[str, ...] | str | None, Meta(description="Post only these kinds, such as overload,silent-meter.")
    ] = None

    def __post_init__(self) -> None:
        # The errors do not repeat the URLs, which may hold secrets.
        if self.archive not in (None, "none") and not self._names_database():
            raise ValueError("the archive is written like sqlite:///FILE or postgresql://USER@HOST:PORT/DATABASE")
        if self.alert_webhook is not None and not _is_web_address(self.alert_webhook):
            raise ValueError("the alert webhook is written like https://HOST/PATH")
        if unknown := sorted(self.posted_kinds.difference(ALERT_KINDS)):
            raise ValueError(f"there is no kind of alert {unknown[0]!r}; the kinds are {', '.join(ALERT_KINDS)}")

    def _names_database(self) -> bool:
        url = self.archive or ""
        return url.startswith(POSTGRESQL) or (
            url.startswith(SQLITE) and url.removeprefix(SQLITE) not in ("", ":memory:")
        )

    @property
    def has_archive(self) -> bool:
        return self.archive != "none" if self.archive else not (self.kafka or self.redis)

    @property
    def archive_url(self) -> str:
        """Of a service that has one."""
        if self.archive:
            return self.archive
        name = "archive.sqlite" if self.prefix == "loadstream" else f"archive-{self.prefix}.sqlite"
        return f"{SQLITE}{Path(self.data_dir, name)}"

    @property
    def posted_kinds(self) -> frozenset[str]:
        """Those of `alert_kinds`. Empty stands for all."""
        lists = [self.alert_kinds] if isinstance(self.alert_kinds, str) else self.alert_kinds or ()
        return frozenset(kind.strip() for kinds in lists for kind in kinds.split(",")) - {""}

    @property
    def snapshot_seconds(self) -> float:
        """`snapshot_hours`, or less if the readings are not kept for twice as long."""
        return min(self.snapshot_hours, (self.retention_days or math.inf) * 24 / 2) * 3600


def _is_web_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0 and url.isprintable()
    except ValueError:
        return False
