"""The routes that read the archive: a meter's past day, the fleet's download and the scores."""

import asyncio
import contextlib
import datetime as dt
from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Literal

import msgspec
from aiohttp import web
from msgspec import UNSET, Meta, Struct, UnsetType

from stream_app.archive import reading
from stream_app.archive.database import Database
from stream_app.archive.reading import Archived, Fields
from stream_app.archive.tables import VALUES
from stream_app.archive.thread import ArchiveThread
from stream_app.errors import LoadstreamError
from stream_app.messages.outgoing import HourRow, Instant, NextDay, Status
from stream_app.scoring.scores import Score
from stream_app.web import answers
from stream_app.web.answers import RefusedError
from stream_app.web.backend import BACKEND
from stream_app.web.connections import write_in_pieces
from stream_app.web.queries import read_query
from stream_app.web.tables import TableWriter

METERS_AT_ONCE = 250
Search = Annotated[str, Meta(description="Part of the id, in any case.")]
Format = Annotated[Literal["json", "csv", "influx"], Meta(description="`influx` is line protocol.")]


class DayQuery(Struct):
    date: Annotated[dt.date | None, Meta(description="A local day, for its forecast as it stood at the gate.")] = None


class ArchivedNextDay(NextDay, kw_only=True):
    """One that is asked for by its `date` also says when it was published."""

    published_at: Instant | UnsetType = UNSET


class ForecastsQuery(Struct):
    date: Annotated[dt.date, Meta(description="A day on each meter's own clock.")]
    at: Annotated[Literal["latest", "gate"], Meta(description="Each hour's last forecast, or that at the gate.")] = (
        "latest"
    )
    search: Search = ""
    format: Format = "json"


class ForecastRow(HourRow, kw_only=True):
    meter: str
    issued_at: Instant
    status: Status
    unit: str | None
    members: int | UnsetType = UNSET
    late_members: int | UnsetType = UNSET


class Forecasts(Struct):
    forecasts: list[ForecastRow]


class ScoresQuery(Struct):
    first: Annotated[dt.date, Meta(description="The first local day.")] = msgspec.field(
        name="from", default=dt.date.min
    )
    last: Annotated[dt.date, Meta(description="The last, which is included.")] = msgspec.field(
        name="to", default=dt.date.max
    )
    search: Search = ""
    format: Format = "json"


class ScoreRow(Struct):
    """As in a backtest. A figure that is undefined is null."""

    meter: str
    product: str
    model: str
    hours: int
    mape: float | None
    relative_error: float | None
    against_naive: float | None
    rmse: float
    bias: float
    pinball: float
    coverage: float
    peak_error: float | None
    unit: str | None


class Scores(Struct):
    scores: list[ScoreRow]


async def get_past_day(request: web.Request, day: dt.date) -> web.Response:
    meter = request.match_info["id"]
    async with _connect(request) as archive:
        message = await archive.read(partial(reading.at_the_gate, meter=meter, day=day))
    if message is None:
        cause = "none was published by then, the gate is still to come, or the day is older than --archive-days"
        raise RefusedError(f"the archive has no forecast of meter {meter!r} for {day} from its gate: {cause}", 404)
    return answers.json(msgspec.Raw(message))


async def get_forecasts(request: web.Request) -> web.StreamResponse:
    query, further = read_query(request, ForecastsQuery), request.app[BACKEND].further_columns
    columns = [
        "meter",
        "timestamp",
        "issued_at",
        "status",
        "unit",
        *VALUES,
        "baseline",
        "members",
        "late_members",
        *further,
    ]
    writer = TableWriter(query.format, "forecasts", columns, tags=("meter", "unit"))
    read = partial(reading.hours_of_day, day=query.date, at_gate=query.at == "gate")
    return await _send(request, query.search, read, writer, f"forecasts-{query.date}")


async def get_scores(request: web.Request) -> web.StreamResponse:
    query = read_query(request, ScoresQuery)
    if query.last < query.first:
        raise RefusedError("`to` is before `from`; for a single day, give it as both", 400)
    # A point's time is the start of the period, so that scores which are fetched again replace the old ones.
    since = None if query.first == dt.date.min else dt.datetime.combine(query.first, dt.time(), dt.UTC)
    writer = TableWriter(
        query.format, "scores", ["meter", *Score._fields, "unit"], ("meter", "model", "product", "unit"), since
    )
    read = partial(reading.scores_between, first=query.first, last=query.last)
    return await _send(request, query.search, read, writer, "scores")


def _connect(request: web.Request) -> contextlib.AbstractAsyncContextManager[ArchiveThread]:
    if not (archive := request.app[BACKEND].archive):
        raise RefusedError("this service keeps no archive; start it with --archive postgresql://HOST/DATABASE", 404)
    return archive.connect()


async def _send(
    request: web.Request,
    search: str,
    read: Callable[[Database, Sequence[Archived]], list[Fields]],
    writer: TableWriter,
    name: str,
) -> web.StreamResponse:
    """Some meters at a time, so that a large fleet takes no more memory than a small one."""
    response = web.StreamResponse(headers=writer.headers(name))
    async with _connect(request) as archive:
        meters = await archive.read(partial(reading.find_meters, search=search))
        try:
            for first in range(0, len(meters) or 1, METERS_AT_ONCE):
                rows = await archive.read(partial(_of_meters, read, meters[first : first + METERS_AT_ONCE]))
                text = await asyncio.to_thread(writer.write, rows)
                await response.prepare(request)
                await write_in_pieces(response, text)
            await response.write_eof(writer.end())
        except (LoadstreamError, ConnectionError):
            if not response.prepared:
                raise
            # Only a broken connection keeps the part that was sent from being taken for the whole.
            if request.transport:
                request.transport.abort()
    return response


def _of_meters(
    read: Callable[[Database, Sequence[Archived]], list[Fields]], meters: Sequence[Archived], database: Database
) -> list[Fields]:
    return read(database, meters)
