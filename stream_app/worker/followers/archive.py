"""Write the archive's journal to its database.

Each transaction also moves the journal's positions, which the database itself holds. So every entry is taken in once,
a database that was away or restored from a backup catches up, and a worker that has lost its partitions writes nothing.
"""

import logging
import math
import time
from functools import partial

import msgspec

from stream_app.archive.database import ArchiveError, Database
from stream_app.archive.entries import Entry, decode_entry
from stream_app.archive.expiry import drop_days_of_stopped_meters
from stream_app.archive.tables import POSITIONS
from stream_app.archive.thread import ArchiveThread
from stream_app.archive.writing import take_in
from stream_app.groups.contributions import Gone
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.worker.agent.batch import Agent
from stream_app.worker.agent.interfaces import Assignment, JournalReader
from stream_app.worker.followers.following import note_success, resume
from stream_app.worker.records import JournalRecord

log = logging.getLogger(__name__)

NAME = "archive"
PATIENCE_SECONDS = 120
EXPIRY_SECONDS = SECONDS_PER_HOUR
# While there is nothing to write, it confirms this often that the database is there, and has lost nothing.
IDLE_SECONDS = 10


async def write_archive(agent: Agent, _assignment: Assignment, reader: JournalReader) -> None:
    service = agent.settings.service
    with ArchiveThread(service, PATIENCE_SECONDS) as thread:
        stored = await thread.run(partial(_positions, reader))
        await resume(NAME, reader, stored)
        expired_at = written_at = -math.inf
        while True:
            if 0 in reader.partitions and time.monotonic() > expired_at + EXPIRY_SECONDS:
                await thread.run(partial(_expire, service.archive_days))
                expired_at = time.monotonic()
            records = await reader.read()
            if records or time.monotonic() > written_at + IDLE_SECONDS:
                positions = dict(reader.positions)
                await thread.run(partial(_write, reader.id, stored, positions, records, service.archive_days))
                stored, written_at = positions, time.monotonic()
                await reader.release(positions)
                note_success(NAME)


def _positions(reader: JournalReader, database: Database) -> dict[int, int]:
    with database.transaction():
        rows = [{"journal": reader.id, "journal_partition": number, "next_offset": 0} for number in reader.partitions]
        database.insert(POSITIONS, rows, replace=False)
        found = database.select(["journal_partition", "next_offset"], "FROM positions WHERE journal = ?", reader.id)
    return {number: offset for number, offset in found if number in reader.partitions}


def _expire(kept_days: int, database: Database) -> None:
    with database.transaction():
        drop_days_of_stopped_meters(database, kept_days, time.time())


def _write(
    journal: str,
    before: dict[int, int],
    after: dict[int, int],
    records: list[JournalRecord],
    kept_days: int,
    database: Database,
) -> None:
    entries = [(record.at, entry) for record in records if (entry := _decoded(record))]
    move = "UPDATE positions SET next_offset = ? WHERE journal = ? AND journal_partition = ? AND next_offset = ?"
    with database.transaction():
        for number in sorted(after):
            if not database.execute(move, after[number], journal, number, before[number]):
                raise ArchiveError("another worker has written to the database, or it has been set back")
        take_in(database, entries, kept_days)
    if any(isinstance(entry, Gone) and entry.is_erased for _, entry in entries):
        database.after_erasing()


def _decoded(record: JournalRecord) -> Entry | None:
    try:
        entry: Entry = decode_entry(record.value)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        log.error("%s: passed over record %d of partition %d, which no worker wrote: %r", NAME, *record[1::-1], error)
        return None
    return entry
