"""`loadstream meters`: look at, correct, adjust, retire, erase, back up and restore stored meters."""

import asyncio
import datetime as dt
from collections.abc import Iterable, Sequence
from typing import IO, Any

import click
import msgspec

from models.spec import STANDARD_QUANTILES
from stream_app.cli.export_files import open_to_read, open_to_write
from stream_app.cli.lines import counted, figure, json_line, notify, print_table
from stream_app.cli.options import with_settings
from stream_app.config.service import ServiceSettings
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError, SettingsError, StateError
from stream_app.messages.adjustments import new_adjustment
from stream_app.messages.timestamps import YEARS
from stream_app.meter.adjustments import FOR_GOOD, Declared
from stream_app.meter.clock import rfc3339
from stream_app.meter.commands import check_adjustment
from stream_app.meter.inspection import AtLead
from stream_app.meter.meter import Meter
from stream_app.worker.admin.exports import ExportWriter, read_export
from stream_app.worker.admin.meters import CommandReport, open_admin
from stream_app.worker.admin.summary import MeterSummary, summarise
from stream_app.worker.store import codec
from stream_app.worker.store.commands import Action, MeterCommand, new_command

ACCESS = tuple(name for name in ServiceSettings.__struct_fields__ if name.startswith(("kafka_", "redis_")))
DONE = {
    "reset": "Reset",
    "remove": "Removed",
    "erase": "Erased",
    "import": "Imported",
    "relearn": "Relearned",
    "exclude": "Changed the excluded periods of",
    "adjust": "Adjusted",
    "take-back": "Took back the adjustment of",
}

LOCATION = ("kafka", "redis", "prefix", "data_dir", *ACCESS)
located = with_settings(*LOCATION)
json_flag = click.option("--json", "as_json", is_flag=True, help="Print a JSON object for each meter, one to a line.")
wait_flag = click.option(
    "--wait",
    type=click.FloatRange(min=0),
    default=30,
    metavar="SECONDS",
    help="How long to wait for a worker to apply each change.  [default: 30]",
)


@click.group("meters")
def command() -> None:
    """Work on the meters of a service: on --kafka and --redis, or embedded in --data-dir, running or stopped."""


@command.command("list")
@json_flag
@located
def list_meters(as_json: bool, settings: Settings) -> None:
    """List every meter with its status, last hour and size."""
    service = _chosen(settings)
    summaries = asyncio.run(_summaries(service, (), with_models=False))
    if not summaries:
        notify(f"There are no meters under the prefix {service.prefix}.")
    elif as_json:
        _print_json(summaries)
    else:
        rows = [(each.meter, each.status, _last_hour(each), _size(each)) for each in summaries]
        print_table([("meter", "status", "last hour", "size"), *rows], text_columns=3)


@command.command()
@click.argument("meter", metavar="ID")
@json_flag
@located
def show(meter: str, as_json: bool, settings: Settings) -> None:
    """Show one meter, with each model's weight and recent error."""
    [summary] = asyncio.run(_summaries(_chosen(settings), [meter], with_models=True))
    if as_json:
        _print_json([summary])
        return
    facts = {
        "meter": summary.meter,
        "status": summary.status,
        "problem": summary.problem and f"{summary.problem}; import a backup of it, or reset it",
        "last hour": _last_hour(summary),
        "history": f"{summary.history_hours:,} hours" if summary.history_hours else None,
        "time zone": summary.timezone,
        "unit": summary.unit,
        "resolution": summary.resolution if summary.resolution != "1h" else None,
        "days": str(summary.days) if summary.days and summary.days > 1 else None,
        "quantiles": ", ".join(map(str, summary.quantiles)) if summary.quantiles != STANDARD_QUANTILES else None,
        "size": f"{_size(summary)}, in format {summary.format}",
    }
    print_table([(name, value) for name, value in facts.items() if value], text_columns=2)
    if summary.models:
        rows = [
            (each.name, "yes" if each.ready else "no", *_at_lead(each.next_hour), *_at_lead(each.day_ahead))
            for each in summary.models
        ]
        click.echo()
        print_table([("model", "ready", "next-hour weight", "error", "day-ahead weight", "error"), *rows], 2)


@command.command()
@click.argument("meters", metavar="ID...", nargs=-1, required=True)
@wait_flag
@located
def reset(meters: Sequence[str], wait: float, settings: Settings) -> None:
    """Make meters forget their history and all they have learned. They stay listed."""
    _report("reset", asyncio.run(_send(_chosen(settings), "reset", meters, wait)))


@command.command()
@click.argument("meters", metavar="ID...", nargs=-1, required=True)
@wait_flag
@located
def remove(meters: Sequence[str], wait: float, settings: Settings) -> None:
    """Delete meters' states and stop their forecasts. A later reading starts one afresh."""
    _report("remove", asyncio.run(_send(_chosen(settings), "remove", meters, wait)))


@command.command()
@click.argument("meters", metavar="ID...", nargs=-1, required=True)
@click.option("--keep-weather", is_flag=True, help="Keep a station of the same name, which other meters use.")
@click.option(
    "--purge-readings",
    is_flag=True,
    help="Also empty the readings topic, of every meter's applied readings, once all have fresh snapshots.",
)
@wait_flag
@with_settings(*LOCATION, "archive", "archive_password_file")
def erase(meters: Sequence[str], keep_weather: bool, purge_readings: bool, wait: float, settings: Settings) -> None:
    """Delete all that is stored of meters: their states, ids, alerts, own weather, archive, and snapshots on Kafka."""
    service = _chosen(settings)
    asyncio.run(
        _erase(service, list(dict.fromkeys(meters)), wait, keep_weather, purge_readings and bool(service.kafka))
    )


@command.command()
@click.argument("meters", metavar="ID...", nargs=-1, required=True)
@wait_flag
@located
def relearn(meters: Sequence[str], wait: float, settings: Settings) -> None:
    """Screen meters' stored history again, and learn from it afresh."""
    _report("relearn", asyncio.run(_send(_chosen(settings), "relearn", meters, wait)))


def _moment(_context: click.Context, _flag: click.Parameter, text: str | None) -> dt.datetime | None:
    if text is None:
        return None
    try:
        moment = dt.datetime.fromisoformat(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a time; write it like 2026-03-01 or 2026-03-01T14:00") from None
    if moment.year not in YEARS:
        raise click.BadParameter(f"{text!r} is not between {YEARS[0]} and {YEARS[-1]}")
    return moment


@command.command()
@click.argument("meter", metavar="ID")
@click.option("--from", "first", metavar="TIME", required=True, callback=_moment, help="The start of the period.")
@click.option("--to", "until", metavar="TIME", required=True, callback=_moment, help="Its end, which is not included.")
@click.option("--undo", is_flag=True, help="Give the period back to the models.")
@wait_flag
@located
def exclude(meter: str, first: dt.datetime, until: dt.datetime, undo: bool, wait: float, settings: Settings) -> None:
    """Keep a past or coming period from a meter's models, as for a switching or a fault. Its loads stay stored.

    A TIME without an offset is on the meter's clock, and a date alone is its midnight.
    """
    if bool(first.tzinfo) != bool(until.tzinfo):
        raise SettingsError("give both --from and --to an offset, or neither for the meter's own clock")
    if until <= first:
        raise SettingsError("--to must be after --from, and is not itself included; for a whole day, give the next")
    sending = _send(_chosen(settings), "exclude", [meter], wait, period=(first, until), undo=undo)
    _report("exclude", asyncio.run(sending))


@command.command()
@click.argument("meter", metavar="ID")
@click.option("--from", "first", metavar="TIME", callback=_moment, help="When the change begins.")
@click.option("--to", "until", metavar="TIME", callback=_moment, help="When it is over.  [default: never]")
@click.option("--add", type=float, metavar="POWER", help="Add this to the load. It may be negative.")
@click.option("--scale", type=float, metavar="FACTOR", help="Multiply the load by this.")
@click.option("--set", type=float, metavar="POWER", help="The load will be this, as in a shutdown.")
@click.option("--note", help="Why, for whoever lists them.")
@click.option("--undo", metavar="ADJUSTMENT", help="Take back the adjustment of this id.")
@wait_flag
@located
def adjust(
    meter: str,
    first: dt.datetime | None,
    until: dt.datetime | None,
    undo: str | None,
    wait: float,
    settings: Settings,
    **change: float | str | None,
) -> None:
    """Declare a known change to a meter's load, and have its forecast issued again. With only ID, list those it has.

    A TIME without an offset is on the meter's clock, and a date alone is its midnight.
    """
    fields = {name: value for name, value in {"from": first, "to": until, **change}.items() if value is not None}
    if fields and undo is not None:
        raise SettingsError("--undo takes an adjustment back whole; give it without the other flags")
    adjustment, service = new_adjustment(fields) if fields else None, _chosen(settings)
    stored = asyncio.run(_stored_meter(service, meter))
    if adjustment:
        if stored:
            check_adjustment(stored, adjustment)
        _report("adjust", asyncio.run(_send(service, "adjust", [meter], wait, adjustment=adjustment)))
        click.echo(f"The adjustment's id is {adjustment.id}")
    elif undo is None:
        _print_adjustments(meter, stored.adjustments if stored else ())
    elif stored and any(each.id == undo for each in stored.adjustments):
        _report("take-back", asyncio.run(_send(service, "take-back", [meter], wait, adjustment_id=undo)))
    else:
        raise InvalidInputError(f"meter {meter!r} has no adjustment {undo!r}; list them with `meters adjust ID`")


@command.command()
@click.argument("file")
@click.option("--meter", "meters", metavar="ID", multiple=True, help="Export only this meter. May be repeated.")
@located
def export(file: str, meters: Sequence[str], settings: Settings) -> None:
    """Write meters' states to FILE, or with - to standard output."""
    with open_to_write(file, settings) as output:
        count, damaged = asyncio.run(_export(_chosen(settings), list(dict.fromkeys(meters)), output))
    notify(f"Exported {counted(count, 'meter')} to {'standard output' if file == '-' else file}.")
    if damaged:
        raise StateError(f"the export leaves out {_named(damaged)} as damaged; import an older backup, or reset")


@command.command("import")
@click.argument("file")
@click.option("--meter", "meters", metavar="ID", multiple=True, help="Import only this meter. May be repeated.")
@wait_flag
@located
def import_meters(file: str, meters: Sequence[str], wait: float, settings: Settings) -> None:
    """Restore meters from FILE, or with - from standard input, in place of those with the same ids."""
    service = _chosen(settings)
    with open_to_read(file) as source:
        entries = read_export(source, set(meters))
        meter_commands = (entry.command() for entry in entries)
        _report("import", asyncio.run(_import(service, meter_commands, wait)))


def _chosen(settings: Settings) -> ServiceSettings:
    """The flag --data-dir wins over variables and configuration keys that name servers."""
    flags = click.get_current_context().params
    if not flags["data_dir"]:
        return settings.service
    if flags["kafka"] or flags["redis"]:
        raise SettingsError("--data-dir is for the embedded service; give either it, or --kafka and --redis")
    return msgspec.structs.replace(settings.service, kafka=None, redis=None)


async def _summaries(service: ServiceSettings, meters: Sequence[str], *, with_models: bool) -> list[MeterSummary]:
    async with open_admin(service, only_reads=True) as admin:
        return [summarise(meter, fields, with_models=with_models) async for meter, fields in admin.states(meters)]


async def _stored_meter(service: ServiceSettings, name: str) -> Meter | None:
    """None after a reset."""
    async with open_admin(service, only_reads=True) as admin:
        [fields] = [fields async for _, fields in admin.states([name])]
    parts = codec.read_parts(codec.read_head(fields), fields)
    return Meter.restore_as_stored(name, parts) if parts else None


async def _send(
    service: ServiceSettings, action: Action, meters: Sequence[str], wait: float, **details: Any
) -> CommandReport:
    async with open_admin(service) as admin:
        known = [meter async for meter, _ in admin.states(list(dict.fromkeys(meters)))]
        meter_commands = [new_command(action, meter, **details) for meter in known]
        return await admin.carry_out(meter_commands, wait)


async def _erase(service: ServiceSettings, meters: list[str], wait: float, keep_weather: bool, purge: bool) -> None:
    async with open_admin(service) as admin:
        stored = [meter for meter in meters if await admin.is_stored(meter)]
        # The readings of a meter that was erased before can still be purged.
        if len(stored) < len(meters) and not (purge and not stored):
            unknown = next(meter for meter in meters if meter not in stored)
            where = f"under the prefix {service.prefix}"
            raise InvalidInputError(f"nothing is stored of meter {unknown!r} {where}; see `loadstream meters list`")
        if stored:
            _report("erase", await admin.erase(stored, wait, keep_weather=keep_weather))
        else:
            notify(f"Nothing is stored of {_named(meters)}.")
        if purge:
            await admin.purge_readings(wait)
            click.echo(f"Deleted all applied readings from {service.prefix}.readings.")
        if service.kafka:
            left = "Forecasts, alerts and weather" if purge else "Readings, forecasts, alerts and weather"
            notify(f"{left} stay on Kafka until their topics' retention has passed.")


async def _import(service: ServiceSettings, meter_commands: Iterable[MeterCommand], wait: float) -> CommandReport:
    async with open_admin(service, may_create=True) as admin:
        return await admin.carry_out(meter_commands, wait)


async def _export(service: ServiceSettings, meters: Sequence[str], output: IO[bytes]) -> tuple[int, list[str]]:
    """The number of meters written, and those that are damaged. One of those must not cost the rest their backup."""
    count, damaged = 0, []
    async with open_admin(service, only_reads=True) as admin:
        writer = ExportWriter(output)
        async for meter, fields in admin.states(meters):
            try:
                if parts := codec.read_parts(codec.read_head(fields), fields):
                    writer.add(meter, parts)
                    count += 1
            except StateError:
                damaged.append(meter)
        if not count and not damaged:
            raise StateError(f"there is no state to export under the prefix {service.prefix}; check --prefix")
        writer.finish()
    return count, damaged


def _report(action: Action, report: CommandReport) -> None:
    if report.applied or not report.queued:
        click.echo(f"{DONE[action]} {_named(report.applied)}.")
    if report.queued:
        click.echo(f"Queued, not yet applied: {action} {_named(report.queued)}. It is kept for the service.")


def _print_adjustments(meter: str, adjustments: Sequence[Declared]) -> None:
    rows = [
        (it.id, rfc3339(it.start), "-" if it.end == FOR_GOOD else rfc3339(it.end), f"{it.kind} {it.value:g}", it.note)
        for it in adjustments
    ]
    if rows:
        print_table([("id", "from", "to", "change", "note"), *rows], text_columns=5)
    else:
        notify(f"Meter {meter!r} has no adjustments.")


def _named(meters: Sequence[str]) -> str:
    return ", ".join(map(repr, meters)) if 0 < len(meters) <= 5 else counted(len(meters), "meter")


def _last_hour(summary: MeterSummary) -> str:
    return f"{summary.last_hour:%Y-%m-%d %H:%M}Z" if summary.last_hour else "-"


def _size(summary: MeterSummary) -> str:
    return f"{summary.state_bytes / 1000:,.1f} kB"


def _at_lead(lead: AtLead) -> tuple[str, str]:
    return f"{lead.weight:.0%}", "-" if lead.error is None else figure(lead.error)


def _print_json(summaries: Iterable[MeterSummary]) -> None:
    for summary in summaries:
        click.echo(json_line(msgspec.json.encode(summary)))
