"""`loadstream watch`: follow forecasts and alerts in the terminal."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Collection

import click
import msgspec

from stream_app.cli.lines import json_line, notify, text_line
from stream_app.cli.options import with_settings
from stream_app.cli.target import chosen_url
from stream_app.config.access import KAFKA_ACCESS
from stream_app.config.service import ServiceSettings
from stream_app.config.settings import Settings
from stream_app.errors import SettingsError
from stream_app.messages.schemas import EVENT_TYPES
from stream_app.web.client import ServiceClient
from stream_app.web.tokens import Tokens
from stream_app.worker.kafka.subscriber import follow_topics

Events = AsyncIterator[tuple[str, bytes]]


@click.command("watch")
@click.option("--meter", "meters", metavar="ID", multiple=True, help="Show only this meter. May be repeated.")
@click.option(
    "--kind", "kinds", type=click.Choice(list(EVENT_TYPES)), multiple=True, help="Show only this kind. May be repeated."
)
@click.option("--from-beginning", is_flag=True, help="Start with all that the topics hold. Needs --kafka.")
@click.option("--json", "as_json", is_flag=True, help="Print each message as it was published, one to a line.")
@click.option("--count", type=click.IntRange(min=1), metavar="N", help="Stop after N lines.")
@with_settings("kafka", "url", "prefix", "read_token_file", *KAFKA_ACCESS)
def command(
    meters: Collection[str],
    kinds: Collection[str],
    from_beginning: bool,
    as_json: bool,
    count: int | None,
    settings: Settings,
) -> None:
    """Print a line for each forecast and alert from --kafka or --url, until Ctrl-C. Times are in UTC.

    It waits out a restart of the service.
    """
    service = settings.service
    url = chosen_url(service)
    if url and from_beginning:
        raise SettingsError("--from-beginning needs --kafka, since HTTP carries only what is published from now on")
    source = (
        _over_http(url, meters, kinds, service)
        if url
        else follow_topics(service, meters, kinds, from_beginning=from_beginning, notify=notify)
    )
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(_watch(source, as_json, count))


async def _watch(source: contextlib.AbstractAsyncContextManager[Events], as_json: bool, count: int | None) -> None:
    printed = 0
    async with source as events:
        notify("Watching for forecasts and alerts. Ctrl-C stops.")
        async for kind, payload in events:
            if kind == "gap":
                notify("What was published meanwhile cannot be shown; the service's routes have the latest forecasts.")
            if kind not in EVENT_TYPES:
                continue
            try:
                line = (
                    json_line(payload) if as_json else text_line(msgspec.json.decode(payload, type=EVENT_TYPES[kind]))
                )
            except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
                notify(f"Skipped an unreadable {kind} message: {error}")
                continue
            click.echo(line)
            printed += 1
            if printed == count:
                return


@contextlib.asynccontextmanager
async def _over_http(
    url: str, meters: Collection[str], kinds: Collection[str], service: ServiceSettings
) -> AsyncIterator[Events]:
    async with ServiceClient(url, tokens=Tokens.of(service)) as client, client.follow(meters, kinds, notify) as events:
        yield events
