"""Keep faulty hours from the models: spikes, dropouts to zero and flatlines.

Each rule compares a load with what this meter has done before, so that a home may spike, a solar site may read zero all
night, and an empty house may stand still. Whatever goes on long enough is accepted as real.
"""

import math
from typing import NamedTuple

import msgspec

from stream_app.meter.clock import HOUR

DAY, WEEK = 24 * HOUR, 168 * HOUR
# Until a meter has this many hours, only a load of this many times its level is a spike.
LEARNING_HOURS, ABSURD_LEVELS = 48, 100.0
# A spike's error is beyond all of these: in half-widths of the 90% interval, in record errors, and in levels.
SPIKE_SPREADS, SPIKE_RECORDS, SPIKE_LEVELS = 4.0, 1.3, 0.15
# Hours in a row that are held back before a new level is accepted: usually, and for one this many levels away.
HELD_HOURS, FAR_HELD_HOURS, FAR_LEVELS = 3, 24, 5.0
# As a share of the level.
NEAR_ZERO = 0.02
# A meter that is near zero less often than this drops out when it gets there.
RARELY_ZERO = 0.005
# A meter whose next-hour error is above this share of its level is a home or the like, and may be idle.
ERRATIC = 0.12
# After this many hours, a dropout or flatline is how the meter is now.
LONGEST_FAULT = 168
MEMORY_HOURS = 672
# Records halve in four weeks.
FADE = 0.5 ** (1 / 672)


class Episode(msgspec.Struct, array_like=True):
    """Hours in a row with one kind of fault, and the range of the loads that were kept out."""

    kind: str
    start: int
    end: int
    low: float
    high: float


class Verdict(NamedTuple):
    """The fault, if any, and earlier hours to mend: held ones that proved real, or with NaN, stuck ones."""

    fault: str | None = None
    mends: tuple[tuple[int, float], ...] = ()


SOUND = Verdict()


class Screen(msgspec.Struct, array_like=True):
    """What a meter is like when it is well, and its latest faults."""

    episodes: list[Episode] = []
    hours: int = 0
    # Running means of the absolute load, the absolute next-hour error, and how often the load is near zero.
    level: float = 0.0
    error: float = 0.0
    near_zero: float = 0.0
    # Fading records of the next-hour error, and of how many hours in a row a load was repeated.
    record_error: float = 0.0
    record_repeats: float = 0.0
    has_exported: bool = False
    last: float = math.nan
    repeats: int = 0
    # Hours in a row that have been kept out, and those of them that may be the start of a new level.
    faulty: int = 0
    held: list[tuple[int, float]] = []

    def judge(self, start: int, load: float, expected: float, spread: float, is_held: bool) -> Verdict:
        """Judge the hour at `start`, forecast as `expected` give or take `spread`. A feed that `is_held` may repeat."""
        is_repeat = (load == self.last and not is_held) or max(abs(load), abs(self.last)) < NEAR_ZERO * self.level
        if not is_repeat and not self.faulty:
            self.record_repeats = max(self.record_repeats, self.repeats)
        self.repeats, self.last = self.repeats + 1 if is_repeat else 0, load
        surprise = abs(load - expected) if self.hours else 0.0
        fault = self._dead(load, surprise, spread) or self._spike(load, surprise, spread)
        if fault and (max(self.faulty, self.repeats) >= LONGEST_FAULT or self._recurs(start, load)):
            fault = None
        if fault:
            self.held = [*self.held, (start, load)] if fault == "spike" else []
            stuck = range(self.faulty + 1, self.repeats) if fault == "flatline" else ()
            self.faulty += 1
            return Verdict(fault, tuple((start - HOUR * back, math.nan) for back in stuck))
        is_new_level = len(self.held) == HELD_HOURS and self._is_far(surprise, spread)
        verdict = Verdict(None, tuple(self.held)) if is_new_level else SOUND
        if is_new_level:
            self.episodes = [episode for episode in self.episodes if episode.end <= self.held[0][0]]
        self._learn(load, surprise if not self.faulty else min(surprise, self.record_error))
        return verdict

    def _dead(self, load: float, surprise: float, spread: float) -> str | None:
        has_moved = self.error > 1e-6 * self.level
        is_idle = self.error > ERRATIC * self.level and 0 <= load < self.level and not self.has_exported
        if self.hours < LEARNING_HOURS or is_idle:
            return None
        if (
            abs(load) < NEAR_ZERO * self.level
            and self.near_zero < RARELY_ZERO
            and (self.faulty or surprise > 2 * spread)
        ):
            return "dropout"
        is_unheard_of = has_moved and self.repeats >= 1.5 * self.record_repeats + 1.5
        stands_on_a_ramp = self.repeats == 1 and self.record_repeats < 0.3 and surprise > spread
        return "flatline" if is_unheard_of or stands_on_a_ramp else None

    def _spike(self, load: float, surprise: float, spread: float) -> str | None:
        if self.hours < LEARNING_HOURS:
            return "spike" if abs(load) > ABSURD_LEVELS * self.level > 0 and len(self.held) < HELD_HOURS else None
        if not self._is_far(surprise, spread) or not self.level:
            return None
        if abs(load) < NEAR_ZERO * self.level and self.error > ERRATIC * self.level:
            return None
        patience = FAR_HELD_HOURS if surprise > FAR_LEVELS * self.level else HELD_HOURS
        # A real load does not come out the same twice; a sentinel does.
        return "spike" if len(self.held) < patience or (self.repeats and self.held) else None

    def _is_far(self, surprise: float, spread: float) -> bool:
        least = max(SPIKE_RECORDS * self.record_error, SPIKE_LEVELS * self.level)
        return surprise > (least if self.held else max(least, SPIKE_SPREADS * spread))

    def _recurs(self, start: int, load: float) -> bool:
        """Whether the load stood still here in two earlier episodes, a day or a week apart: a routine, then."""
        for period in (DAY, WEEK):
            earlier = [self.episode_of(start - period * times, load) for times in (1, 2)]
            if all(earlier) and earlier[0] is not earlier[1]:
                return True
        return False

    def _learn(self, load: float, surprise: float) -> None:
        self.hours = min(self.hours + 1, MEMORY_HOURS)
        self.level += (abs(load) - self.level) / self.hours
        self.error += (surprise - self.error) / min(self.hours, 168)
        self.near_zero += ((abs(load) <= NEAR_ZERO * self.level) - self.near_zero) / self.hours
        # The errors of the first days say more about the models than about the meter.
        self.record_error = max(self.record_error * (FADE if self.hours > 336 else 0.99), surprise)
        self.record_repeats *= FADE
        self.has_exported |= load < -NEAR_ZERO * self.level
        if self.hours <= LEARNING_HOURS:
            self.record_repeats = max(self.record_repeats, self.repeats)
        self.faulty, self.held = 0, []

    def note(self, kind: str, start: int, end: int, load: float, most: int) -> bool:
        """Record a faulty hour, keeping `most` episodes. True if it opens a new one."""
        for episode in reversed(self.episodes):
            if episode.kind == kind and episode.end >= start:
                episode.end, episode.low, episode.high = (
                    max(episode.end, end),
                    min(episode.low, load),
                    max(episode.high, load),
                )
                return False
        self.episodes = [*self.episodes, Episode(kind, start, end, load, load)][-most:]
        return True

    def episode_of(self, start: int, load: float) -> Episode | None:
        """The episode in which this load was kept out of the hour at `start`."""
        slack = NEAR_ZERO * self.level if abs(load) < NEAR_ZERO * self.level else 0.0
        return next(
            (e for e in self.episodes if e.start <= start < e.end and e.low - slack <= load <= e.high + slack), None
        )

    def fault_of_late(self, load: float) -> str | None:
        """A late load has no forecast to be judged by, so only the gross faults are caught."""
        if self.hours < LEARNING_HOURS or not self.level:
            return None
        if abs(load) > FAR_LEVELS * self.level + 2 * self.record_error:
            return "spike"
        is_steady = self.near_zero < RARELY_ZERO and self.error <= ERRATIC * self.level
        return "dropout" if is_steady and abs(load) < NEAR_ZERO * self.level else None
