"""Keep the groups of this worker's partitions: give them their members' news, and publish their totals.

A round goes in the order of a batch of readings, and for the same reasons:

    1. Take the journal's next records.
    2. Publish the totals that are due, and wait for the acknowledgements.
    3. Save the groups with the journal's positions.
    4. Release the records.

A record that comes twice changes nothing. If Redis turns out to be behind what was released, the groups go through
those records again without publishing, which brings back as much of their calibration as the journal still holds.
"""

import asyncio
import contextlib
import logging
import math
import time
from collections import defaultdict, deque
from collections.abc import Iterable

import msgspec

from stream_app.errors import StateError
from stream_app.groups.contributions import Contribution, MemberNews, NewLoads, contribution_of
from stream_app.groups.group import Group, Output
from stream_app.groups.messages import Total
from stream_app.groups.overview import overview_of, row_of
from stream_app.groups.storage import changed_parts, restore_group
from stream_app.messages.outgoing import NextDay
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.meter.forecast import LATEST_PART, packed, read_latest
from stream_app.worker.agent.batch import Agent
from stream_app.worker.agent.interfaces import Assignment, AssignmentEndedError, JournalReader
from stream_app.worker.agent.journals import Audience, archived
from stream_app.worker.followers.following import note_success, resume
from stream_app.worker.records import JournalRecord, OutputRecord, encode_message, key_partition
from stream_app.worker.store.groups import GroupStore

log = logging.getLogger(__name__)

NAME = "groups"
# Without a total to publish, they are saved this often. That also shows whether Redis still has them.
SAVE_SECONDS = 3
# A backlog of readings holds up a total that is overdue for at most this long.
BACKLOG_SECONDS = 120
# An extended total is given by its route for this long, which is longer than the time between two.
EXTENDED_SECONDS = 8 * SECONDS_PER_HOUR
RECORDS_AT_ONCE = 200

_decode = msgspec.msgpack.Decoder(MemberNews).decode


async def keep_groups(agent: Agent, assignment: Assignment, reader: JournalReader) -> None:
    keeper = _Keeper(agent, assignment, reader)
    try:
        await keeper.run()
    finally:
        keeper.hearing.cancel()


class _Keeper:
    def __init__(self, agent: Agent, assignment: Assignment, reader: JournalReader) -> None:
        self._agent, self._assignment, self._reader, self._settings = agent, assignment, reader, agent.settings
        self._stores = {number: GroupStore(agent.store, reader.id, number) for number in reader.partitions}
        self._partition_of = {name: key_partition(name, reader.partition_count) for name in self._settings.groups}
        self._audience = Audience(has_archive=self._settings.service.has_archive)
        self._groups: dict[str, Group] = {}
        # The groups that have changed since they were saved, each with its new messages for the routes.
        self._changed: dict[str, dict[str, bytes]] = defaultdict(dict)
        self._saved_at = time.monotonic()
        # The groups have had all that their members knew by this time. `hearing` moves it on.
        self._heard_until = -math.inf
        self.hearing: asyncio.Future[None] = asyncio.Future()
        self.hearing.set_result(None)

    async def run(self) -> None:
        reader, stored = self._reader, {number: await store.take_over() for number, store in self._stores.items()}
        await self._open_groups()
        await resume(NAME, reader, stored)
        await self._replay(await reader.released())
        unheard = await self._find_members()
        ends = {number: held.stop for number, held in (await reader.held()).items()}
        while not self._has_read(ends):
            await self._round(await reader.read())
        await self._ask_store_for(unheard)
        while True:
            if self.hearing.done() and any(group.is_overdue(time.time()) for group in self._groups.values()):
                self.hearing.result()
                self.hearing = asyncio.create_task(self._hear_out())
            await self._round(await reader.read())

    async def _round(self, records: list[JournalRecord]) -> None:
        if not records and not any(group.has_work for group in self._groups.values()):
            published = []
        else:
            published = await asyncio.to_thread(self._step, records, time.time())
        await self._publish(published)
        if published or time.monotonic() > self._saved_at + SAVE_SECONDS:
            await self._save()

    def _step(self, records: list[JournalRecord], now: float) -> list[OutputRecord]:
        self._take(records, now)
        groups, heard_until = self._groups.values(), self._heard_until
        return [
            it for group in groups for output in group.issue(now, heard_until) for it in self._encoded(group, output)
        ]

    def _take(self, records: Iterable[JournalRecord], now: float) -> None:
        for record in records:
            try:
                news, name = _decode(record.value), record.key.decode()
            except (msgspec.DecodeError, UnicodeDecodeError) as error:
                log.error("%s: passed over a record that no worker wrote: %r", NAME, error)
                continue
            # A record without a key is from `loadstream meters`, which does not know the groups.
            for each in self._groups.keys() & ({name} if name else self._groups.keys()):
                self._groups[each].take(news, now)
                self._changed.setdefault(each, {})

    def _encoded(self, group: Group, output: Output) -> list[OutputRecord]:
        latest = self._changed[group.name]
        if isinstance(output, NewLoads):
            return list(self._audience.of_news(output))
        if not isinstance(output, Total):
            return [encode_message(output)]
        records = [OutputRecord(kind, group.name.encode(), message) for kind, message in output.published()]
        if output.issued_at >= group.newest[output.kind]:
            latest |= {record.kind: record.value for record in records}
            # The group has lost a product if a member has.
            latest |= {"next-interval": b""} if output.kind == "next-day" and not output.intervals else {}
            latest |= {"extended": b""} if output.issued_at > group.newest["extended"] + EXTENDED_SECONDS else {}
        if self._audience:
            naive = b"" if output.naive is None else packed(output.naive)
            records.append(archived(group.name, group.settings, output.timezone, records[-1], naive))
        return records

    async def _publish(self, records: list[OutputRecord]) -> None:
        for first in range(0, len(records), RECORDS_AT_ONCE):
            await self._agent.note_published(some := records[first : first + RECORDS_AT_ONCE])
            if not await self._agent.transport.publish_during(self._assignment, some):
                raise AssignmentEndedError

    async def _save(self) -> None:
        changed, self._changed = self._changed, defaultdict(dict)
        parts = await asyncio.to_thread(lambda: {name: self._parts_of(name, own) for name, own in changed.items()})
        positions = dict(self._reader.positions)
        for number, store in self._stores.items():
            await store.save(
                positions[number], {it: own for it, own in parts.items() if self._partition_of[it] == number}
            )
        await self._reader.release(positions)
        self._saved_at = time.monotonic()
        note_success(NAME)

    def _parts_of(self, name: str, messages: dict[str, bytes]) -> dict[str, bytes]:
        group = self._groups[name]
        parts = changed_parts(group) | messages | {"overview": msgspec.json.encode(overview_of(group))}
        if "next-day" in messages:
            parts["row"] = msgspec.json.encode(row_of(group, msgspec.json.decode(messages["next-day"], type=NextDay)))
        return parts

    # Knowing that nothing is under way

    def _has_read(self, ends: dict[int, int]) -> bool:
        return all(self._reader.positions[number] >= end for number, end in ends.items())

    async def _hear_out(self) -> None:
        """Wait until every reading that has been received is applied, and the news of it has been read."""
        now = time.time()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._agent.transport.await_readings(self._assignment), BACKLOG_SECONDS)
        ends = {number: held.stop for number, held in (await self._reader.held()).items()}
        while not self._has_read(ends):  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        self._heard_until = now
        await asyncio.sleep(0.5)

    # Starting

    async def _open_groups(self) -> None:
        for name, number in self._partition_of.items():
            if store := self._stores.get(number):
                try:
                    self._groups[name] = await asyncio.to_thread(
                        restore_group, name, self._settings, await store.load(name)
                    )
                except StateError as error:
                    log.error("%s; it starts afresh, and learns its intervals again", error)
                    await store.discard(name)
                    self._groups[name] = Group(name, self._settings)

    async def _replay(self, released: dict[int, int]) -> None:
        """Go through what has been published before. Only what may have been waiting at its end is published again."""
        reader, starts = self._reader, dict(self._reader.positions)
        totals: dict[tuple[str, str], Total] = {}
        loads: dict[str, deque[tuple[float, NewLoads]]] = defaultdict(deque)

        def replay(records: list[JournalRecord]) -> None:
            for partition in {record.partition for record in records}:
                own = [record for record in records if record.partition == partition]
                self._take(own, at := own[-1].at)
                for name, group in self._groups.items():
                    for output in group.issue(at, at) if self._partition_of[name] == partition else ():
                        if isinstance(output, Total) and output.issued_at >= group.newest[output.kind]:
                            totals[name, output.kind] = output
                        elif isinstance(output, NewLoads):
                            loads[name].append((at, output))
                            while loads[name][0][0] < at - BACKLOG_SECONDS:
                                loads[name].popleft()

        while not self._has_read(released):
            if records := [record for record in await reader.read() if record.offset < released[record.partition]]:
                await asyncio.to_thread(replay, records)
        if reader.positions != starts:
            await reader.seek({number: max(start, released[number]) for number, start in starts.items()})
            outputs: list[tuple[str, Output]] = [(name, each) for name in loads for _, each in loads[name]]
            outputs += [(name, total) for (name, _), total in totals.items()]
            await self._publish([it for name, output in outputs for it in self._encoded(self._groups[name], output)])

    async def _find_members(self) -> dict[str, list[Group]]:
        """List the stored meters that the groups have not heard from, as when a group is new, and return them."""
        unheard: dict[str, list[Group]] = defaultdict(list)
        after = ""
        while self._groups and (page := await self._agent.store.meter_ids(after)):
            after = page[-1]
            for group in self._groups.values():
                for meter in page:
                    if (member := group.roster.add(meter)) and not member.has_forecast:
                        unheard[meter].append(group)
        return unheard

    async def _ask_store_for(self, unheard: dict[str, list[Group]]) -> None:
        """Their latest forecasts, so that the first total is whole, and need not wait for the next hour."""
        found: dict[str, list[Contribution]] = defaultdict(list)
        for meter, groups in unheard.items():
            if groups := [it for it in groups if (member := it.roster.members.get(meter)) and not member.has_forecast]:
                with contextlib.suppress(StateError, msgspec.DecodeError):
                    part = await self._agent.store.read_part(meter, LATEST_PART)
                    if forecast := part and read_latest(part):
                        for group in groups:
                            found[group.name].append(contribution_of(meter, self._settings.for_meter(meter), forecast))
        for name, forecasts in found.items():
            group = self._groups[name]
            newest = max(group.newest["next-day"], *(each.issued_at for each in forecasts))
            for each in forecasts:
                group.take(msgspec.structs.replace(each, is_published=each.issued_at == newest), time.time())
            self._changed.setdefault(name, {})
