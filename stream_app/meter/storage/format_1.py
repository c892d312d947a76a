"""The migration from format 1, which release 0.1 stored, to format 2.

Format 1 has the parts `notes`, `latest` and `arrays:N`. Its notes are lists without field names. Its arrays lie end to
end over the pages, each known only by its name, its size and a checksum of its layout. So the names, and the layouts
that have changed since, are written out here. The result keeps the whole history in one ring, which `conversion` reads.
"""

import zlib
from collections.abc import Mapping
from itertools import count, takewhile
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from models.climate import LAYOUT as CLIMATE
from models.ensemble import blend, intervals, peak, shifts
from models.holiday_peaks import HolidayPeaks
from models.registry import MODELS
from stream_app.meter.clock import clock_of
from stream_app.meter.forecast import LATEST_PART, read_latest, with_means
from stream_app.meter.samples import Sample
from stream_app.meter.screening import VERDICTS
from stream_app.meter.storage.arrays import ArraySet
from stream_app.meter.storage.contents import LOAD, TRACK_RECORD, VERDICT, climate_name, recent_name
from stream_app.meter.storage.notes import NOTES_PART, MeterNotes
from stream_app.meter.track_record import ENTRY

Arrays = dict[str, NDArray[Any]]

# The names that format 2 has for the places of format 1's lists.
POSITION = "closed_until load expected spread is_live stale_published_until active_alerts"
SAMPLES, BUCKET = "buckets newest closed_until dropped", "samples is_stray"
SCREEN = (
    "episodes hours level error near_zero record_load record_repeats has_exported last repeats faulty held new_level"
)
EPISODE, MODEL_STATUS = "kind start end low high", "fit_at ready failed_at"

LEADS, QUANTILES, HORIZON = [1, 2, 3, 6, 12, 18, 24, 36, 48], [0.05, 0.10, 0.90, 0.95], 48
BLEND_MEMBER = np.dtype(
    [("pending", "f4", 150), ("regret", "f4", 9), ("squares", "f4", 9), ("error", "f4", 9), ("scored", "u2", 9)],
    align=True,
)
INTERVALS = np.dtype(
    [
        ("pending", "f4", 150),
        ("pending_scale", "f4", 150),
        ("typical", "f4", 9),
        ("by_hour", "f4", (3, 24)),
        ("quantiles", "f4", (9, 4)),
        ("scored", "u2", 9),
        ("unread", "u2"),
        ("has_exported", "?"),
    ],
    align=True,
)
# What was forecast for an hour, and its load if that was screened out.
JOURNAL = np.dtype([("next_hour", "f4"), ("day_ahead", "f4"), ("screened", "f4")])

# The regression's fields. In format 1, each equation's coefficients lie beside its covariances.
_LEADING: list[Any] = [
    ("unit", "f8"),
    ("offset", "f8"),
    ("first_hour", "i8"),
    ("trained_at", "i8"),
    ("ordinary_level", "f8"),
    ("ordinary_error", "f8"),
    ("forecast", "f8", 48),
    ("pooled_inputs", "f4", 39),
    ("hourly_inputs", "f4", 42),
    ("pooled_step", "f4"),
    ("expected", "f4", 240),
    ("effects", "f4", 240),
    ("foreseen", "f4", 240),
    ("pending_expected", "f4", 161),
    ("pending_stepped", "f4", 161),
    ("step_pooled", "f4", 821),
    ("ahead_pooled", "f4", (8, 191)),
]
_OCCASIONS: list[Any] = [("occasion", "i4", 72), ("occasion_day", "i4", 72), ("occasion_effect", "f4", (72, 29))]
_STRUCTURE: list[Any] = [("structure_high", "u2", 948), ("structure_low", "u1", 948)]
_STEP: list[Any] = [("step_high", "u2", 905), ("step_low", "u1", 905)]
_TRAINING: list[Any] = [("weights", "f4", 2887), ("gradient_size", "f2", 2887), ("batches", "i8")]
_OF_HOUR = [("structure", "f4", 43), *_STRUCTURE, ("step", "f4", 42), *_STEP]
REGRESSION_1 = np.dtype(
    [
        ("equations", [*_LEADING, ("ahead_by_part", "f4", (6, 8, 191)), ("by_hour", _OF_HOUR, 24), *_OCCASIONS]),
        ("network", [_TRAINING[0], ("averaged", "f4", 2887), *_TRAINING[1:]]),
    ],
    align=True,
)
_COEFFICIENTS = [
    ("ahead_by_part", "f4", (6, 8, 18)),
    ("structure_by_hour", "f4", (24, 43)),
    ("step_by_hour", "f4", (24, 42)),
]
REGRESSION_2 = np.dtype(
    [
        ("equations", [*_LEADING, *_COEFFICIENTS, *_OCCASIONS]),
        ("network", "f4", 2887),
        ("hour_covariances", [*_STRUCTURE, *_STEP], 24),
        ("part_covariances", "f4", (6, 8, 173)),
        ("training", _TRAINING),
    ],
    align=True,
)


def is_format_1(parts: Mapping[str, bytes]) -> bool:
    return "arrays:0" in parts


def migrate_from_format_1(parts: Mapping[str, bytes]) -> dict[str, bytes]:
    """The same state in format 2."""
    position, meaning, samples, screen, header = msgspec.msgpack.decode(parts[NOTES_PART])
    timezone, first_hour, hour, level_shifts, level, (age, largest_load, statuses), contents, rows = header
    members, listed, _ = msgspec.msgpack.decode(contents)
    stored = _StoredArrays(parts, listed)

    arrays = _history(stored, timezone, hour, episodes=screen[0]) | _calibration(stored) | _models(stored)
    history_hours = len(arrays[recent_name(LOAD)])
    array_set = ArraySet(arrays, history_hours=history_hours, models=members, leads=LEADS, quantiles=QUANTILES)
    buckets = {start: _bucket(bucket) for start, bucket in samples[0].items()}
    notes = {
        "shapes_checksum": array_set.checksum,
        "timezone": timezone,
        "position": _named(POSITION, position),
        "sample_meaning": meaning,
        "weather_watch": {"upgraded_at": position[0] or 0},
        "samples": _named(SAMPLES, samples) | {"buckets": buckets, "dropped": [(0, samples[3])] if samples[3] else []},
        "screen": _named(SCREEN, screen) | {"episodes": [_named(EPISODE, each) for each in screen[0]]},
        "schedule": {
            "age": age,
            "largest_load": largest_load,
            "models": {name: _named(MODEL_STATUS, status) for name, status in statuses.items()},
        },
        "first_hour": first_hour,
        "hour": hour,
        "level": level,
        "shifts": level_shifts,
        "inputs": ["temperature"] if "temperature" in stored.names else [],
        "standing_forecast": _standing_forecast(np.frombuffer(rows)) if rows else None,
    }
    return {name: bytes(part) for name, part in array_set.dump()[0].items()} | {
        NOTES_PART: msgspec.msgpack.encode(msgspec.convert(notes, MeterNotes)),
        LATEST_PART: msgspec.msgpack.encode(read_latest(parts[LATEST_PART])),
    }


def _bucket(values: list[Any]) -> dict[str, Any]:
    """A bucket holds its samples encoded, so they are checked here."""
    bucket = _named(BUCKET, values)
    samples = msgspec.convert(bucket["samples"], dict[int, Sample])
    return bucket | {"samples": msgspec.Raw(msgspec.msgpack.encode(samples))}


def _standing_forecast(values: NDArray[Any]) -> tuple[bytes, float]:
    """Format 1 has the rows, and then tomorrow's peak."""
    return with_means(values[:-1].reshape(HORIZON, -1)).tobytes(), values.item(-1)


def _named(names: str, values: list[Any]) -> dict[str, Any]:
    return dict(zip(names.split(), values, strict=True))


class _StoredArrays:
    """Format 1's arrays, by name."""

    def __init__(self, parts: Mapping[str, bytes], listed: list[tuple[str, int, int]]) -> None:
        page_names = takewhile(parts.__contains__, (f"arrays:{number}" for number in count()))
        rest = memoryview(b"".join(parts[name] for name in page_names))
        if len(rest) != sum(abs(size) for _, _, size in listed):
            raise ValueError("its arrays do not have the sizes that its header gives")
        self._found = {}
        for name, layout_checksum, size in listed:
            self._found[name], rest = (layout_checksum, rest[:size]), rest[size:]
        self.names = self._found.keys()

    def has(self, name: str, layout: np.dtype[Any]) -> bool:
        return name in self._found and self._found[name][0] == zlib.crc32(repr(layout.descr).encode())

    def read(self, name: str, layout: np.dtype[Any]) -> NDArray[Any]:
        if not self.has(name, layout):
            raise ValueError(f"it has no array {name!r} in the layout of format 1")
        return np.frombuffer(bytearray(self._found[name][1]), layout)


def _history(stored: _StoredArrays, timezone: str, end: int, episodes: list[Any]) -> Arrays:
    """Format 1 has NaN for a screened load. Its episodes give the verdicts, and its journal the recent loads."""
    single, clock = np.dtype("<f4"), clock_of(timezone)
    loads, journal = stored.read("load", single), stored.read("journal", single).view(JOURNAL)
    verdicts, was_screened = np.zeros(len(loads), np.uint8), np.isnan(loads)
    for kind, start, stop, _, _ in episodes:
        for hour in range(max(clock.wall_hour(start), end - len(loads)), min(clock.wall_hour(stop - 1) + 1, end)):
            if was_screened[hour % len(loads)] and start <= clock.start_of(hour) < stop:
                verdicts[hour % len(loads)] = VERDICTS[kind]
                if hour >= end + HORIZON - len(journal):
                    loads[hour % len(loads)] = journal["screened"][hour % len(journal)]

    arrays = {recent_name(LOAD): loads, recent_name(VERDICT): verdicts, TRACK_RECORD: _picked(journal, ENTRY)}
    if "temperature" in stored.names:
        arrays[recent_name("temperature")] = stored.read("temperature", single)
        arrays[climate_name("temperature")] = stored.read("climate", CLIMATE)
    return arrays


def _calibration(stored: _StoredArrays) -> Arrays:
    members, old = stored.read("blend", BLEND_MEMBER), stored.read("intervals", INTERVALS)
    scores = np.zeros((len(LEADS), len(members)), blend.SCORE)
    for field in ("regret", "squares", "error", "scored"):
        scores[field] = members[field].T
    errors, pending = np.zeros(len(LEADS), intervals.ERROR), np.zeros(sum(LEADS), intervals.PENDING)
    errors["typical"], errors["scored"] = old["typical"][0], old["scored"][0]
    pending["forecast"], pending["scale"] = old["pending"][0], old["pending_scale"][0]
    return {
        "blend.scores": scores,
        "blend.pending": members["pending"].T.copy(),
        "intervals": _picked(old, intervals.LAYOUT),
        "intervals.errors": errors,
        "intervals.quantiles": old["quantiles"][0],
        "intervals.pending": pending,
        "shift-watch": stored.read("shift-watch", shifts.LAYOUT),
        "peak": stored.read("peak", peak.LAYOUT),
        **{name: stored.read(name, peak.SOURCE_LAYOUT) for name in stored.names if name.startswith("peak-of-")},
    }


def _models(stored: _StoredArrays) -> Arrays:
    """A model that is left out, since its layout is no longer today's, is refitted from the history."""
    layouts = {name: model.layout for name, model in MODELS.items()} | {HolidayPeaks.name: HolidayPeaks.layout}
    states = {name: stored.read(name, layout) for name, layout in layouts.items() if stored.has(name, layout)}
    if stored.has("regression", REGRESSION_1):
        states["regression"] = _regression(stored.read("regression", REGRESSION_1))
    return states


def _regression(old: NDArray[Any]) -> NDArray[Any]:
    """Part the coefficients from the covariances, and the network from what trains it."""
    new = np.zeros(1, REGRESSION_2)
    equations, by_hour, by_part = new["equations"], old["equations"]["by_hour"], old["equations"]["ahead_by_part"]
    for name, *_ in [*_LEADING, *_OCCASIONS]:
        equations[name] = old["equations"][name]
    equations["structure_by_hour"], equations["step_by_hour"] = by_hour["structure"], by_hour["step"]
    equations["ahead_by_part"], new["part_covariances"] = by_part[..., :18], by_part[..., 18:]
    new["hour_covariances"] = _picked(by_hour, new["hour_covariances"].dtype)
    new["network"], new["training"] = old["network"]["averaged"], _picked(old["network"], new["training"].dtype)
    return new


def _picked(records: NDArray[Any], layout: np.dtype[Any]) -> NDArray[Any]:
    """The records with only the fields of this layout."""
    picked = np.zeros(records.shape, layout)
    for field in layout.names or ():
        picked[field] = records[field]
    return picked
