"""The meters whose share of a batch would hold up the others: those with a long history, and those that relearn.

Such a meter's inputs are set aside as a *long job*, which `background` works through. Whatever else comes for the meter
meanwhile joins its job, so its readings stay in order, and the result is the same as if the batch had waited.
"""

import time
from collections import Counter
from collections.abc import Iterable

import msgspec

from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.worker.agent.routing import MeterBatch
from stream_app.worker.records import InputRecord

# Work is reckoned in hours of a `full` meter, of which about 3,000 take a second.
WORK_OF_HOUR = {"full": 1.0, "light": 0.2}
WORK_OF_SAMPLE = 0.05
# With a resolution: for each further interval of an hour, and each quantile. This also bounds the forecasts in memory.
WORK_OF_COLUMN = 0.1
# A meter with up to this many readings is never set aside for them. Those with more may add this much to a batch.
FEW_READINGS, WORK_IN_BATCH = 2, 1000
# A round in the background takes meters until it has this much work, or this many.
WORK_IN_ROUND, ROUND_METERS = 1000, 40


class Job(msgspec.Struct):
    """A meter's inputs that wait, with an estimate of the work that they take."""

    batch: MeterBatch
    work: float
    since: float
    # How many of the inputs a provisional forecast has been made from.
    previewed: int = 0


class LongJobs:
    """The jobs that wait, in the order of their arrival, and those in hand."""

    def __init__(self) -> None:
        self.waiting: dict[str, Job] = {}
        self._in_hand: set[str] = set()
        # By a record's identity: how many jobs have yet to apply it.
        self._unapplied: Counter[int] = Counter()

    def __bool__(self) -> bool:
        return bool(self._unapplied)

    def __contains__(self, meter: str) -> bool:
        return meter in self.waiting or meter in self._in_hand

    def is_in_hand(self, meter: str) -> bool:
        return meter in self._in_hand

    def is_applied(self, record: InputRecord) -> bool:
        return id(record) not in self._unapplied

    def split(self, meters: list[MeterBatch]) -> tuple[list[MeterBatch], list[MeterBatch]]:
        """The meters to step at once, and those to set aside. Of those with many readings, the largest are."""
        aside = {batch.meter for batch in meters if batch.meter in self} if self else set()
        large = [batch for batch in meters if batch.reading_count > FEW_READINGS and batch.meter not in aside]
        total = 0.0
        for work, meter in sorted((work_of(batch), batch.meter) for batch in large):
            # A single hour is what any meter brings, in however many samples.
            total += work if work > FEW_READINGS else 0
            if total > WORK_IN_BATCH:
                aside.add(meter)
        if not aside:
            return meters, []
        return [each for each in meters if each.meter not in aside], [each for each in meters if each.meter in aside]

    def add(self, batch: MeterBatch, further_work: float = 0) -> None:
        self._unapplied.update(id(record) for record, _ in batch.inputs)
        if job := self.waiting.get(batch.meter):
            for record, content in batch.inputs:
                job.batch.add(record, content)
            job.work += work_of(batch)
        else:
            self.waiting[batch.meter] = Job(batch, work_of(batch) + further_work, time.monotonic())

    def take_round(self, *, smallest_first: bool) -> list[MeterBatch]:
        """Take some waiting jobs in hand. A meter that is in hand already has to wait for that."""
        jobs: Iterable[Job] = (job for meter, job in self.waiting.items() if meter not in self._in_hand)
        taken: list[MeterBatch] = []
        total = 0.0
        for job in sorted(jobs, key=lambda job: job.work) if smallest_first else jobs:
            total += job.work
            if taken and (total > WORK_IN_ROUND or len(taken) == ROUND_METERS):
                break
            taken.append(job.batch)
        for batch in taken:
            del self.waiting[batch.meter]
            self._in_hand.add(batch.meter)
        return taken

    def finish(self, batches: list[MeterBatch]) -> None:
        for batch in batches:
            self._in_hand.remove(batch.meter)
            for record, _ in batch.inputs:
                self._unapplied[id(record)] -= 1
                if not self._unapplied[id(record)]:
                    del self._unapplied[id(record)]


def work_of(batch: MeterBatch) -> float:
    """An estimate from the number of readings, and the hours that they can close."""
    stamps = [each.timestamp for _, content in batch.inputs if isinstance(content, list) for each in content]
    hours = len({int(stamp.timestamp()) // SECONDS_PER_HOUR for stamp in stamps})
    settings = batch.settings
    work = hours * WORK_OF_HOUR[settings.profile] + len(stamps) * WORK_OF_SAMPLE
    further_columns = (60 // settings.resolution_minutes - 1) * len(settings.quantile_levels)
    # The intervals of a single hour are what any such meter brings.
    return work + max(hours - 1, 0) * further_columns * WORK_OF_COLUMN
