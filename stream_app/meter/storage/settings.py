"""What a stored state says of its meter's settings, and what follows when it is opened under others."""

from operator import attrgetter
from typing import TYPE_CHECKING

import msgspec

from models.registry import MODELS, PROFILES
from stream_app.config.meter import MeterSettings
from stream_app.meter.position import IntervalPosition
from stream_app.meter.storage.notes import MeterNotes, StoredParts

if TYPE_CHECKING:
    from stream_app.meter.meter import Meter

_of_models = attrgetter("profile", "model", "models", "inputs", "resolution", "days", "quantiles")


def have_same_models(one: MeterSettings, other: MeterSettings) -> bool:
    """Whether a meter that was made for the one can take a state under the other."""
    return one is other or _of_models(one) == _of_models(other)


def settings_of(stored: StoredParts) -> MeterSettings:
    """As far as they can be told from the state."""
    notes, shapes = stored.notes, stored.read_shapes()
    settings = {
        "timezone": notes.timezone,
        "profile": min(PROFILES, key=lambda name: abs(PROFILES[name].history_hours - shapes.history_hours)),
        "model": shapes.models[0] if len(shapes.models) == 1 and shapes.models[0] in MODELS else "blend",
        "inputs": notes.own_inputs,
        "location": notes.coordinates,
        "resolution": f"{intervals.resolution_minutes}m" if (intervals := notes.position.intervals) else "1h",
        "days": notes.days,
        "quantiles": shapes.quantiles,
    }
    return msgspec.convert(settings, MeterSettings)


def follow_place(meter: "Meter", notes: MeterNotes) -> None:
    """Effects that were learned for another place, other inputs or another clock are learned again."""
    settings = meter.settings
    now = settings.coordinates, settings.own_inputs, settings.timezone
    if notes.hour and now != (notes.coordinates, notes.own_inputs, notes.timezone):
        meter.relearning.reason = meter.relearning.reason or "settings"
        if meter.ensemble.drivers.effects:
            meter.ensemble.drivers.effects.reset()


def follow_shape(meter: "Meter", stored: StoredParts) -> None:
    """What was noted or published under another resolution or other days no longer holds."""
    position, notes, minutes = meter.position, stored.notes, meter.spec.resolution_minutes
    kinds = ["extended"] if meter.extended else []
    is_same_resolution = position.intervals and position.intervals.resolution_minutes == minutes
    if not meter.subhourly:
        position.intervals = None
    elif is_same_resolution and meter.subhourly.position:
        kinds.append("next-interval")
    else:
        position.intervals = IntervalPosition(minutes)
        meter.subhourly.reset()
    if notes.days != meter.settings.days:
        position.extended_at = 0
    meter.latest_products.restore(stored, kinds)
