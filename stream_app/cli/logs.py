"""The service's log on stderr, as text or as one JSON object a line."""

import contextlib
import datetime as dt
import json
import logging
from collections.abc import Iterator

import click

from stream_app.errors import LoadstreamError

log = logging.getLogger("stream_app.service")


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        moment = dt.datetime.fromtimestamp(record.created, dt.UTC)
        entry = {
            "time": moment.isoformat(timespec="milliseconds").replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info and record.exc_info[1]:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry)


@contextlib.contextmanager
def logging_as(log_format: str) -> Iterator[None]:
    """As JSON, the log also takes warnings and the error that ends the service, so that every line parses."""
    if log_format == "text":
        logging.basicConfig(format="%(asctime)s %(levelname)s %(name)s: %(message)s", level=logging.WARNING)
        yield
        return
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(handlers=[handler], level=logging.WARNING)
    logging.captureWarnings(True)
    log.setLevel(logging.INFO)
    try:
        yield
    except Exception as error:
        log.error("%s", error, exc_info=not isinstance(error, LoadstreamError))
        raise click.exceptions.Exit(1) from None


def tell(log_format: str, line: str) -> None:
    """Say how the service is getting on."""
    if log_format == "text":
        click.echo(line, err=True)
    else:
        log.info("%s", line)
