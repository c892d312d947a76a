"""Keep faulty hours from the models: spikes, dropouts to zero and flatlines.

Each rule compares a load with what this meter has done before, so that a home may spike, a solar site may read zero all
night, and an empty house may stand still. Whatever goes on long enough, or comes back regularly, is accepted as real.

Two measures recur. The meter's *level* is its mean absolute load over about four weeks. A forecast's *spread* is half
the width of its 90% interval. docs/readings.md gives the rules in words.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import msgspec

from models.timeline import Verdict
from stream_app.meter.clock import SECONDS_PER_DAY, SECONDS_PER_HOUR

# Each kind of fault by the name that alerts and the history route give it, such as "bad-quality".
VERDICTS = {verdict.name.lower().replace("_", "-"): verdict for verdict in Verdict if verdict}
FAULT_NAMES = {verdict: name for name, verdict in VERDICTS.items()}

# Until a meter has this many hours, only a load of this many times its level, or its record, is a spike.
LEARNING_HOURS, ABSURD_LEVELS, ABSURD_RECORDS = 48, 100.0, 30.0
# A spike misses its forecast by this many spreads, and by this many levels. It also lies that many levels outside all
# recent loads at that time of day. For some hours after a fault, one spread is enough.
SPIKE_SPREADS, SPIKE_LEVELS = 3.0, 0.12
AFTER_FAULT_HOURS = 24
# A meter whose next-hour error is above this share of its level is erratic: a home or the like. It may be idle.
ERRATIC = 0.12
# On such a meter, a spike is a load of this many times its record.
ERRATIC_RECORDS = 3.0
# A run of spikes is steady if its ratios to the forecast are within this factor of each other.
STEADY = 1.25
# It is near if those ratios are within this factor of 1.
FAR_RATIO = 6.0
# It is accepted as a new level after a few hours if it is both steady and near, and after a day if it is either.
HELD_HOURS, LONGEST_HELD_HOURS = 3, 24
# A load under this share of the level is near zero.
NEAR_ZERO = 0.02
# A meter that is near zero less often than this drops out when it gets there.
RARELY_ZERO = 0.005
# Zeros in less than this share of the first hours are not yet taken to be the meter's way.
YOUNG_ZEROS = 0.25
# A load repeats the one before if they differ by less than this share of it, and of the meter's next-hour error.
SAME_LOAD, SAME_ERRORS = 1e-4, 0.05
# After this many hours, any fault is how the meter is now.
LONGEST_FAULT_HOURS = 168
# Spikes that come back at the same hour within this many levels of each other are a routine.
ROUTINE_LEVELS = 0.3
# A level is load once it comes back after this many runs of two hours or more, or this many lone hours, each within so
# many days, and if those are this share of all spikes.
EARLIER_RUNS, RECURRENCE_DAYS = 2, 60
EARLIER_LONE_HOURS, LONE_DAYS = 4, 21
LEAST_SHARE_OF_SPIKES = 0.4
MOST_RECURRING = 4
# No load is this many times the meter's level. One of the second does not come out alike at the same time each day.
IMPOSSIBLE_LEVELS, WILD_LEVELS = 1e4, 20.0
# The digits of the largest numbers that devices can hold, which they send for "no value".
LIMITS = frozenset(
    [*(str(2**bits - less)[:9] for bits in (15, 16, 31, 32) for less in (0, 1)), *("9" * n for n in range(4, 10))]
)
# How many hours the running means reach back: that of the error, and the others.
ERROR_HOURS, MEMORY_HOURS = 336, 672
# Records halve in four weeks.
RECORD_DECAY = 0.5 ** (1 / MEMORY_HOURS)


class Episode(msgspec.Struct):
    """Hours in a row with one kind of fault, and the range of the loads that were kept out."""

    kind: str
    start: int
    end: int
    low: float
    high: float


class Expectation(msgspec.Struct, frozen=True):
    """What was expected of an hour: its forecast, half the 90% interval, and the range of loads at that time of day."""

    load: float
    spread: float
    usual_range: Callable[[], tuple[float, float]]


class Held(NamedTuple):
    """An hour that was kept out as a spike, and may yet prove to be the start of a new level."""

    start: int
    load: float
    ratio_to_forecast: float


class NewLevel(NamedTuple):
    """Its ratio to the old level, and until when the history may still show the old."""

    ratio: float
    until: int


class Judgement(NamedTuple):
    """The kind of an hour's fault if it has one, and what the hour shows about those just before it."""

    fault: str | None = None
    # The starts of hours that were kept out as spikes, and prove to be load.
    accepted: tuple[int, ...] = ()
    # The starts of hours that passed as sound, and prove to be the start of a flatline.
    stuck: tuple[int, ...] = ()


NO_FAULT = Judgement()


def _is_near(load: float, level: float) -> bool:
    return level / STEADY < load < level * STEADY


class Screen(msgspec.Struct, omit_defaults=True):
    """What a meter is like when it is well, and its latest faults."""

    episodes: list[Episode] = []
    hours: int = 0
    # Running means of the absolute load, the absolute next-hour error, and how often the load is near zero.
    level: float = 0.0
    error: float = 0.0
    near_zero: float = 0.0
    # Fading records of the absolute load, and of how many hours in a row a load was repeated.
    record_load: float = 0.0
    record_repeats: float = 0.0
    has_exported: bool = False
    # The last load, and how many hours in a row have repeated it.
    last: float = math.nan
    repeats: int = 0
    # Whether the load should have moved during those repeats, going by its forecast.
    should_have_moved: bool = False
    # Hours in a row that have been kept out.
    faulty: int = 0
    # The latest of them, if they are spikes.
    held: list[Held] = []
    new_level: NewLevel = NewLevel(1.0, 0)
    # During a dropout: the least and the greatest of its ratios to the forecast, and of those forecasts.
    dropout_range: tuple[float, float, float, float] | None = None
    # The first hours of the last few new levels.
    visits: list[Episode] = []
    # The levels that have proved to keep coming back, each with the hour at which it last did.
    recurring: list[tuple[float, int]] = []

    @property
    def is_erratic(self) -> bool:
        return self.error > ERRATIC * self.level

    def judge(self, start: int, load: float, expectation: Expectation, may_repeat: bool) -> Judgement:
        """Judge the hour at `start`, and learn from it if it is sound. A feed that reports on change `may_repeat`."""
        self._count_repeats(load, may_repeat)
        error = abs(load - expectation.load) if self.hours else 0.0
        fault = self._dropout_or_flatline(load, error, expectation.spread) or self._spike(
            start, load, error, expectation
        )
        if not fault or max(self.faulty, self.repeats) >= LONGEST_FAULT_HOURS or self._is_routine(fault, start, load):
            self._learn(load, error)
            return NO_FAULT
        if fault == "spike" and self._is_recurring(start, load):
            return self._accept([], start, load, error)
        if fault == "spike" and (earlier := self._earlier_at_level(start, load)):
            return self._accept(earlier, start, load, error)

        ratio = load / expectation.load if expectation.load else math.inf
        if fault == "dropout" and self._is_alive(ratio, expectation.load):
            self._rescale(ratio)
            self.new_level, self.repeats = NewLevel(ratio, start + 2 * SECONDS_PER_DAY), 0
            self._learn(load, error)
            return NO_FAULT
        self.held = [*self.held[-HELD_HOURS:], Held(start, load, ratio)] if fault == "spike" else []
        if self._is_new_level():
            accepted = tuple(hour.start for hour in self.held[:-1])
            self.episodes = [episode for episode in self.episodes if episode.end <= accepted[0]]
            # Should the load go back and come here again, this counts as an earlier run.
            if load > 0:
                self.visits = [*self.visits, Episode("spike", accepted[0], start, load, load)][-EARLIER_RUNS:]
            self.new_level = NewLevel(ratio, start + 2 * SECONDS_PER_DAY)
            if FAR_RATIO < ratio < math.inf and self.faulty >= LONGEST_HELD_HOURS:
                self._rescale(ratio)
            self._learn(load, error)
            return Judgement(accepted=accepted)

        # A flatline began with the first repeat, though it took several to tell.
        hours_back = range(self.repeats - 1, self.faulty, -1) if fault == "flatline" else ()
        self.faulty += 1
        return Judgement(fault, stuck=tuple(start - SECONDS_PER_HOUR * back for back in hours_back))

    def believe(self, load: float, expected: float) -> None:
        """Learn from a load that is not to be judged."""
        self._count_repeats(load, may_repeat=True)
        self._learn(load, abs(load - expected) if self.hours and not math.isnan(expected) else 0.0)

    def _count_repeats(self, load: float, may_repeat: bool) -> None:
        near_zero, change = NEAR_ZERO * self.level, abs(load - self.last)
        stays_near_zero = abs(load) < near_zero and abs(self.last) < near_zero
        is_same = change <= SAME_LOAD * abs(load) and change <= SAME_ERRORS * self.error
        is_repeat = stays_near_zero or (is_same and not may_repeat)
        self.should_have_moved &= is_repeat
        if not is_repeat and not self.faulty and self.repeats > self.record_repeats:
            self.record_repeats = self.repeats
        self.repeats = self.repeats + 1 if is_repeat else 0
        self.last = load

    def _dropout_or_flatline(self, load: float, error: float, spread: float) -> str | None:
        """The kind of fault, if the load looks like that of a dead or stuck sensor."""
        is_idle = self.is_erratic and 0 <= load < self.level and not self.has_exported
        has_moved = self.error > 1e-6 * self.level
        if self.hours < LEARNING_HOURS or is_idle:
            return None
        if self._is_unusual_zero(load) and (self.faulty or error > 2 * spread):
            return "dropout"
        repeats_beyond_record = self.repeats >= 1.5 * self.record_repeats + 1.5
        # A coarse meter repeats by chance where its load is flat, and there the forecast is right.
        self.should_have_moved |= self.repeats > 0 and (error > spread or self.faulty > 0)
        return "flatline" if has_moved and repeats_beyond_record and self.should_have_moved else None

    def _is_unusual_zero(self, load: float) -> bool:
        return abs(load) < NEAR_ZERO * self.level and self.near_zero < RARELY_ZERO

    def _spike(self, start: int, load: float, error: float, expectation: Expectation) -> str | None:
        if self.hours < LEARNING_HOURS or self.is_erratic or self.near_zero > RARELY_ZERO:
            return "spike" if self.is_far_above_record(load) else None
        follows_a_fault = bool(self.episodes) and start - self.episodes[-1].end < AFTER_FAULT_HOURS * SECONDS_PER_HOUR
        if not error > max(expectation.spread * (1 if follows_a_fault else SPIKE_SPREADS), SPIKE_LEVELS * self.level):
            return None
        low, high = expectation.usual_range()
        if math.isnan(low):
            # This time of day has had nothing but faults.
            low = high = expectation.load
        # Just after a new level, the recent loads may show either the old level or the new.
        ratios = (1.0, self.new_level.ratio) if start < self.new_level.until else (1.0,)
        outside = min(max(low - load / ratio, load / ratio - high) for ratio in ratios if ratio)
        return "spike" if outside > SPIKE_LEVELS * self.level > 0 else None

    def is_far_above_record(self, load: float) -> bool:
        if self.hours < LEARNING_HOURS:
            return abs(load) > min(ABSURD_LEVELS * self.level, ABSURD_RECORDS * self.record_load) > 0
        return abs(load) > ERRATIC_RECORDS * self.record_load > 0

    def _is_new_level(self) -> bool:
        # A real load does not come out the same twice; a sentinel does.
        if len(self.held) <= HELD_HOURS or self.repeats:
            return False
        ratios = [hour.ratio_to_forecast for hour in self.held]
        is_steady = max(ratios) < STEADY * min(ratios)
        is_near = 1 / FAR_RATIO < min(ratios) <= max(ratios) < FAR_RATIO
        if (self.is_erratic or self.hours < LEARNING_HOURS) and not self._is_impossible(self.held[-1].load):
            return True
        return (is_steady or is_near) if self.faulty >= LONGEST_HELD_HOURS else (is_steady and is_near)

    def _is_alive(self, ratio: float, expected: float) -> bool:
        """Whether a dropout has had the forecast's shape for a day, and so is the same load in a larger unit."""
        ranges = self.dropout_range if self.faulty and self.dropout_range else (ratio, ratio, expected, expected)
        low, high = min(ranges[0], ratio), max(ranges[1], ratio)
        least, most = min(ranges[2], expected), max(ranges[3], expected)
        self.dropout_range = low, high, least, most
        return self.faulty >= LONGEST_HELD_HOURS and min(low, least) > 0 and high / low < (most / least) ** 0.75

    def _rescale(self, factor: float) -> None:
        self.level, self.error, self.record_load = factor * self.level, factor * self.error, factor * self.record_load

    def _is_routine(self, fault: str, start: int, load: float) -> bool:
        """Whether this hour was like this in two short episodes, a day or a week apart: a routine, then."""
        if self.is_far_above_record(load):
            return False
        slack = ROUTINE_LEVELS * self.level if fault == "spike" else 0.0
        for period in (SECONDS_PER_DAY, 7 * SECONDS_PER_DAY):
            earlier = [self.episode_of(start - period * times, load, slack) for times in (1, 2)]
            if all(each and each.kind == fault and each.end - each.start < 0.75 * period for each in earlier):
                return True
        return False

    def _is_recurring(self, start: int, load: float) -> bool:
        """Whether a load is at a level that keeps coming back, or on its way there from the ordinary one."""
        since = start - RECURRENCE_DAYS * SECONDS_PER_DAY
        return any(
            seen_at > since and (_is_near(load, level) or self.level < load < level)
            for level, seen_at in self.recurring
        )

    def _earlier_at_level(self, start: int, load: float) -> list[Episode]:
        """The episodes of spikes that reached this load, if they make it a level that keeps coming back."""
        if self._is_impossible(load) or load <= 0:
            return []
        since = start - RECURRENCE_DAYS * SECONDS_PER_DAY
        spikes = [each for each in (*self.episodes, *self.visits) if each.kind == "spike" and since < each.end < start]
        earlier = [
            each for each in spikes if each.low > 0 and _is_near(each.high if load > self.level else each.low, load)
        ]
        # Faults recur too, but at all sorts of levels.
        if len(earlier) < LEAST_SHARE_OF_SPIKES * len(spikes):
            return []
        if sum(each.end - each.start > SECONDS_PER_HOUR for each in earlier) >= EARLIER_RUNS:
            return earlier
        # A load that comes in lone hours is far above the rest, comes often, and is not one number at one time of day.
        lone = [each for each in earlier if each.end > start - LONE_DAYS * SECONDS_PER_DAY]
        is_daily = len({each.start % SECONDS_PER_DAY for each in lone}) <= 2
        is_alike = all(abs(each.high - load) < ROUTINE_LEVELS * self.level for each in lone)
        is_one_number = is_daily and is_alike and load > WILD_LEVELS * self.level
        is_load = len(lone) >= EARLIER_LONE_HOURS and self.is_far_above_record(load) and not is_one_number
        return earlier if is_load else []

    def _is_impossible(self, load: float) -> bool:
        digits = f"{abs(load):.9e}".partition("e")[0].replace(".", "")[:9].rstrip("0")
        return abs(load) > IMPOSSIBLE_LEVELS * self.level or digits in LIMITS

    def _accept(self, episodes: list[Episode], start: int, load: float, error: float) -> Judgement:
        """Take a load for real, with the hours of these episodes and any that are being held."""
        others = [each for each in self.recurring if not _is_near(load, each[0])]
        if load and (episodes or len(others) < len(self.recurring)):
            self.recurring = [*others, (load, start)][-MOST_RECURRING:]
        starts = [hour for each in episodes for hour in range(each.start, each.end, SECONDS_PER_HOUR)]
        accepted = (*starts, *(hour.start for hour in self.held if not self._is_impossible(hour.load)))
        self.episodes = [each for each in self.episodes if each not in episodes]
        self._learn(load, error)
        return Judgement(accepted=accepted)

    def _learn(self, load: float, error: float) -> None:
        """Take a sound load, and the absolute error of its forecast, into the running means and the records."""
        # After a fault the forecast was made blind, so its error says nothing about the meter.
        if self.faulty:
            error = self.error
        elif error > self.level:
            error = self.level
        if self.hours < MEMORY_HOURS:
            self.hours += 1
        size, hours = abs(load), self.hours
        self.level += (size - self.level) / hours
        self.error += (error - self.error) / (hours if hours < ERROR_HOURS else ERROR_HOURS)
        self.near_zero += ((size <= NEAR_ZERO * self.level) - self.near_zero) / hours
        if hours == LEARNING_HOURS and self.near_zero < YOUNG_ZEROS:
            self.near_zero = 0.0
        self.record_load *= RECORD_DECAY
        self.record_repeats *= RECORD_DECAY
        if size > self.record_load:
            self.record_load = size
        if hours <= LEARNING_HOURS and self.repeats > self.record_repeats:
            self.record_repeats = self.repeats
        self.has_exported |= load < -NEAR_ZERO * self.level
        self.faulty, self.held, self.dropout_range = 0, [], None

    def note(self, kind: str, start: int, end: int, load: float, most: int) -> bool:
        """Record a faulty hour, keeping `most` episodes. True if it opens a new one."""
        for episode in reversed(self.episodes):
            if episode.kind == kind and episode.end >= start:
                episode.end = max(episode.end, end)
                episode.low, episode.high = min(episode.low, load), max(episode.high, load)
                return False
        self.episodes = [*self.episodes, Episode(kind, start, end, load, load)][-most:]
        return True

    def episode_of(self, start: int, load: float, slack: float = 0.0) -> Episode | None:
        """The episode in which this load, give or take `slack`, was kept out of the hour at `start`."""
        for episode in self.episodes:
            if episode.start <= start < episode.end:
                room = NEAR_ZERO * self.level if episode.kind == "dropout" else slack
                if episode.low - room <= load <= episode.high + room:
                    return episode
        return None

    def fault_of_late(self, load: float) -> str | None:
        """A late load has no forecast to be judged by, so only the gross faults are caught."""
        if self.is_far_above_record(load):
            return "spike"
        is_dropout = self.hours >= LEARNING_HOURS and not self.is_erratic and self._is_unusual_zero(load)
        return "dropout" if is_dropout else None
