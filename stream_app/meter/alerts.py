"""Put what the step function finds into words for an operator."""

import math
from collections.abc import Iterable, Sequence

from models.ensemble.ensemble import Failure, Finding
from models.inputs import INPUTS, LARGEST_VALUE
from models.periods import HOURS_PER_DAY
from models.spec import FORECAST
from models.timeline import Verdict
from stream_app.messages.outgoing import Alert
from stream_app.meter.adjustments import with_adjustments
from stream_app.meter.clock import instant, rfc3339
from stream_app.meter.forecast import Forecast
from stream_app.meter.meter import Meter
from stream_app.meter.outlook import missing_forecasts
from stream_app.meter.position import Reason
from stream_app.meter.screening import FAULT_NAMES

FAULT_MESSAGES = {
    "bad-quality": "Readings are flagged as bad, and are not used",
    "sentinel": "Readings hold the sentinel {load:g}, and are not used",
    "incomplete": "Readings cover too little of the hour for it to count; check the interval and hold settings",
    "spike": "A load of {load:g} is far from the {expected:g} expected, and is used only if the next hours agree",
    "dropout": "The load has dropped to {load:g} where {expected:g} was expected, and is not used",
    "flatline": "The load stands still at {load:g}, and is not used until it moves",
}
WHY_RELEARNED: dict[Reason, str] = {
    "changed-history": "its history has changed",
    "wrong-start": "later loads have changed the verdict on its first ones",
    "failing": "it did far worse than the naive forecast",
    "command": "it was told to",
    "exclusion": "the excluded periods have changed",
    "adjustment": "the adjustments of past hours have changed",
    "first-forecast": "it now has weather forecasts",
    "settings": "its location, inputs or time zone have changed",
}
# By profile.
EPISODES_KEPT = {"full": 64, "light": 8}


def alert(meter: str, kind: str, moment: float, message: str, about: str = "") -> Alert:
    """An alert whose id is the same whenever it is made again. `about` tells apart several of one kind and time."""
    second = int(moment)
    name = "/".join(filter(None, (meter, kind, about, rfc3339(second))))
    return Alert(id=name, meter=meter, timestamp=instant(second), kind=kind, message=message)


def note_fault(meter: Meter, kind: str, start: int, load: float = math.nan) -> list[Alert]:
    """Add a faulty hour to the meter's episodes. Only the first hour of an episode gives an alert."""
    if not meter.screen.note(kind, start, meter.clock.hour_end(start), load, EPISODES_KEPT[meter.settings.profile]):
        return []
    expected = with_adjustments(meter.position.expected, meter.adjustments, start, meter.clock.hour_end(start))
    return [alert(meter.id, kind, start, FAULT_MESSAGES[kind].format(load=load, expected=expected))]


def interval_mismatch(meter: Meter, start: int) -> list[Alert]:
    """For an hour with far more samples than the interval allows. That is normal for some kinds of feed."""
    sampling = meter.sampling
    if not _has_begun(meter, "interval-mismatch", not sampling.is_held and sampling.quantity != "register"):
        return []
    message = f"Readings come more often than every {sampling.interval} s, so hours close early; set the interval"
    return [alert(meter.id, "interval-mismatch", start, message)]


def too_slow(meter: Meter, start: int, is_too_slow: bool) -> list[Alert]:
    """An alert if the meter has just been found to be read too seldom for its resolution."""
    if not _has_begun(meter, "too-slow", is_too_slow):
        return []
    resolution = meter.settings.resolution
    message = (
        f"The meter's readings are too far apart for a resolution of {resolution}, so it is forecast by the hour only; "
        f"send one at least every {resolution} and set the interval, or replay its file with --resolution {resolution}"
    )
    return [alert(meter.id, "too-slow", start, message)]


def conflicting_readings(meter: Meter, begin: int) -> Alert:
    message = (
        "Different values keep coming for the same timestamps, and only the last counts; if they are phases or "
        "channels, send their sum, or give each a meter id of its own"
    )
    return alert(meter.id, "conflicting-readings", begin, message)


def unused_late_readings(meter: Meter, starts: Sequence[int]) -> Alert:
    hours = "this hour" if len(starts) == 1 else f"{len(starts):,} hours up to {rfc3339(max(starts))}"
    message = f"Late readings for part of {hours} were not used, since the others are gone; send whole hours"
    return alert(meter.id, "late-readings", min(starts), message)


def late_fault(meter: Meter, start: int, load: float, verdict: Verdict) -> list[Alert]:
    """One alert for all the late faults between two closed hours."""
    if not _has_begun(meter, "late-fault", True):
        return []
    message = f"A late load of {load:g} is far from the others, and is used only if more of the history agrees"
    return [alert(meter.id, FAULT_NAMES[verdict], start, message, about="late")]


def of_unused_input(meter: Meter, moment: int) -> list[Alert]:
    """The alerts for implausible weather and for history that was cut off, if they have yet to be raised."""
    position, alerts = meter.position, []
    for name, watch in meter.weather_watch.by_input().items():
        if watch.unreported is not None:
            about = "" if name == "temperature" else name
            alerts.append(alert(meter.id, "implausible-weather", moment, _implausible(name, watch.unreported), about))
            watch.unreported = None
    if position.hours_cut_off:
        days = meter.timeline.capacity // HOURS_PER_DAY
        message = (
            f"The profile {meter.settings.profile} keeps {days} days of history, so "
            f"{position.hours_cut_off:,} older hours are gone; to have them back, set the profile back, and import a "
            "backup or send them again"
        )
        alerts.append(alert(meter.id, "history-shortened", moment, message))
    position.hours_cut_off = 0
    return alerts


def _implausible(name: str, value: float) -> str:
    if name == "temperature":
        return (
            f"A temperature of {value:g} °C cannot be true here, and such values are not used; check the "
            "sensor or the weather feed, and that it sends °C and not °F"
        )
    fault = "is no usable number" if abs(value) > LARGEST_VALUE else f"is {value:g}, which cannot be true"
    each = INPUTS.get(name)
    wanted = f"{each.unit}, from {each.lowest:g} to {each.highest:g}" if each else "a number, or null for none"
    return f"A value of {name} {fault}, and such values are not used; check that its source sends {wanted}"


def relearned(meter: Meter, reason: Reason, hours: int) -> Alert:
    message = f"The meter has learned again from {hours:,} hours of history, since {WHY_RELEARNED[reason]}"
    if trusted_from := meter.relearning.trusted_from:
        message += f". Its loads before {rfc3339(trusted_from)} are far from all later ones, and are not used"
    return alert(meter.id, "relearned", meter.position.closed_until or 0, message, about=reason)


def of_forecast(meter: Meter, forecast: Forecast) -> list[Alert]:
    """The alerts that go with a forecast as it is published."""
    alerts = _of_warnings(meter, forecast) if forecast.warnings or meter.position.active_alerts else []
    capacity = meter.settings.capacity
    return alerts if capacity is None else alerts + _over_capacity(meter, forecast, capacity)


def _of_warnings(meter: Meter, forecast: Forecast) -> list[Alert]:
    """An alert for each warning that the forecast before did not have. Implausible weather has had its own."""
    alerts = []
    _has_begun(meter, "late-fault", False)
    if _has_begun(meter, "poor-accuracy", "poor-accuracy" in forecast.warnings):
        alerts.append(alert(meter.id, "poor-accuracy", forecast.issued_at, _why_poor(meter)))
    if _has_begun(meter, "no-weather", "no-weather" in forecast.warnings):
        cure = "the log tells of any failure to fetch them" if meter.settings.has_weather_source else "send forecasts"
        message = (
            f"The meter goes by {' and '.join(missing_forecasts(meter)) or 'weather'}, but has no forecasts of that, "
            f"so it assumes usual values; {cure} for station {meter.settings.station_for(meter.id)!r}"
        )
        alerts.append(alert(meter.id, "no-weather", forecast.issued_at, message))
    return alerts


def _why_poor(meter: Meter) -> str:
    accuracy = meter.accuracy
    if not accuracy.is_poor:
        return "The models do not reflect the meter's history; it relearns by itself, or at once with `meters relearn`"
    next_hour, day_ahead = accuracy.next_hour, accuracy.day_ahead
    meanwhile = ", and that forecast is published meanwhile" if accuracy.is_failing else ""
    return (
        f"Recent errors are {_rounded(next_hour.recent)} for the next hour and {_rounded(day_ahead.recent)} a day "
        f"ahead, against the usual {_rounded(next_hour.usual)} and {_rounded(day_ahead.usual)}. The naive forecast's "
        f"is {_rounded(accuracy.naive_error)}{meanwhile}. Check the readings and the weather, and correct or exclude "
        "what is wrong"
    )


def _rounded(error: float) -> str:
    """To three digits.

    >>> _rounded(1034.2), _rounded(0.04567)
    ('1,030', '0.0457')
    """
    return f"{float(f'{error:.3g}'):,.12g}"


def overload(meter: Meter, start: int, load: float, capacity: float) -> list[Alert]:
    """An alert if this measured load is above the capacity, and the one before was not."""
    if math.isnan(load) or not _has_begun(meter, "overload", load > capacity):
        return []
    message = f"The load is {load:g}, above the capacity of {capacity:g}; shed or move load, or check the meter"
    return [alert(meter.id, "overload", start, message)]


def _over_capacity(meter: Meter, forecast: Forecast, capacity: float) -> list[Alert]:
    """An alert if this forecast goes above the capacity, and the one before did not."""
    span = meter.clock.span(forecast.issued_at)
    loads = forecast.hours().values[:, FORECAST] if forecast.changes else forecast.rows()[span.steps, FORECAST]
    if not _has_begun(meter, "over-capacity", loads.max() > capacity):
        return []
    message = f"The forecast for {rfc3339(span.starts[loads.argmax()])} is {loads.max():g}, above {capacity:g}"
    return [alert(meter.id, "over-capacity", forecast.issued_at, message)]


def of_findings(meter: Meter, start: int, findings: Iterable[Finding]) -> list[Alert]:
    """The alerts for what the ensemble found at `start`. A level shift has one when it is new, and if withdrawn."""
    alerts = []
    for finding in findings:
        if isinstance(finding, Failure):
            message = f"Model {finding.model} sits out until it is refitted: {finding.cause}"
            alerts.append(alert(meter.id, "model-failure", start, message, about=finding.model))
        elif finding.before == 1:
            message = f"The load has moved to {finding.factor:.2f} times its level, and forecasts follow it"
            alerts.append(alert(meter.id, "level-shift", meter.clock.start_of(finding.hour), message))
        elif finding.factor == 1:
            message = "The load left its level only for a while, and forecasts are back at the old one"
            alerts.append(alert(meter.id, "level-shift", meter.clock.start_of(finding.hour), message))
    return alerts


def _has_begun(meter: Meter, kind: str, holds: bool) -> bool:
    """Note whether a condition holds, and say if it did not when it was last looked at."""
    position = meter.position
    was_active = kind in position.active_alerts
    if holds != was_active:
        others = [other for other in position.active_alerts if other != kind]
        position.active_alerts = [*others, kind] if holds else others
    return holds and not was_active
