"""The Takagi-Sugeno predictor as a model of a meter's timeline."""

import math
from typing import Any

import numpy as np

from models.arrays import Floats
from models.base import Model
from models.pages import Pages
from models.takagi_sugeno.inference import forecast_loads, forecast_peak
from models.takagi_sugeno.inputs import (
    LEAST_HOURS,
    day_class,
    past_for_forecast,
    record_wind_and_humidity,
    training_days,
    year_ago_window,
)
from models.takagi_sugeno.learning import learn
from models.takagi_sugeno.state import CLASSES, CURVE_RULE_COUNT, CURVE_RULES, LAYOUT, PEAK_RULE_COUNT, PEAK_RULES
from models.timeline import HORIZON, HOURS_PER_DAY, HOURS_PER_WEEK, Timeline

NO_TEMPERATURES: Floats = np.full(HOURS_PER_DAY + HORIZON, np.nan)


class TakagiSugeno(Model):
    """A fuzzy mix of linear rules, each of which forecasts a day's 24 loads from those of one earlier day.

        rule i:   IF z_i is near a_i THEN y = A_i x_i + B_i
        ω_i = c_i Π_h exp(−½ ((z_ih − a_ih) / b_ih)²)        θ_i = ω_i / Σ ω
        ŷ = Σ θ_i (A_i x_i + B_i)

    The input x_i is the curve of the day, the week or the year before, and the premise variables z_i are that curve's
    mean, minimum and maximum. Tomorrow's peak is a second such mix, of those three days' peaks and of tomorrow's
    temperature, wind and humidity. Monday, Tuesday to Friday, Saturday and Sunday each have their own rules.

    `published` chooses the paper's form over ours; docs/models/takagi-sugeno.md lists the differences. A refit is due
    every `refit_hours`, and is passed over until the share `renewal` of the history is new.

    Kim, Park, Jang, Jung and Joo, "Developing Takagi-Sugeno Fuzzy Model-Based Estimator for Short-Term Load
    Forecasting".

    >>> model, timeline, forecast = TakagiSugeno(), Timeline(hour=480_000), np.empty(3)
    >>> for hour in range(4 * HOURS_PER_WEEK):
    ...     timeline.append(100.0 + hour % 24)
    >>> model.fit(timeline)
    >>> model.forecast(timeline, forecast)
    >>> forecast.round().tolist(), round(model.peak(timeline))
    ([100.0, 101.0, 102.0], 123)
    """

    name = "takagi-sugeno"
    layout = LAYOUT
    # From 23:00 that is to the day after tomorrow, the last that the rules forecast.
    reach_hours = HORIZON
    input_names = ("temperature", "wind", "humidity")

    def __init__(self, published: bool = False, refit_hours: int = 4 * HOURS_PER_WEEK, renewal: float = 0.125) -> None:
        if not isinstance(published, bool):
            raise ValueError(f"published must be true or false, not {published!r}")
        if not isinstance(refit_hours, int) or refit_hours < 1:
            raise ValueError(f"refit_hours must be a whole number from 1 up, not {refit_hours!r}")
        if not 0 <= renewal <= 1:
            raise ValueError(f"renewal must be from 0 to 1, not {renewal!r}")
        super().__init__()
        self.published = published
        self.refit_hours = refit_hours
        self.renewal = renewal
        # Views of the state, made once.
        self._unit = self.state["unit"]
        self._air, self._air_day = self.state["air"][0], self.state["air_day"]
        # The workings of the last call of `peak`, for `details`.
        self._curve_weights: Floats = np.zeros((2, CURVE_RULE_COUNT))
        self._peak_weights: Floats = np.zeros(PEAK_RULE_COUNT)
        self._rule_peaks: Floats = np.zeros(PEAK_RULE_COUNT)

    def update(self, timeline: Timeline) -> None:
        """Note the mean wind and humidity that are expected tomorrow. The rules are learned on such forecasts."""
        if "wind" in timeline.inputs or "humidity" in timeline.inputs:
            record_wind_and_humidity(self._air, self._air_day, timeline)

    def forecast(self, timeline: Timeline, out: Floats) -> None:
        if unit := self._unit.item():
            forecast_loads(self.state, past_for_forecast(timeline, unit), timeline.holidays, out)
        else:
            out[:] = np.nan

    def peak(self, timeline: Timeline) -> float:
        unit = self._unit.item()
        if not unit:
            return math.nan
        if math.isfinite(timeline.expected_temperature.item(0)):
            temperatures = timeline.temperature_span(HOURS_PER_WEEK + timeline.hour % HOURS_PER_DAY)
        else:
            temperatures = NO_TEMPERATURES
        return forecast_peak(
            self.state,
            past_for_forecast(timeline, unit),
            temperatures,
            timeline.holidays,
            self._curve_weights,
            self._peak_weights,
            self._rule_peaks,
        )

    def fit(self, timeline: Timeline) -> None:
        self.update(timeline)
        if self._is_fit_current(timeline):
            return
        past_days = timeline.length // HOURS_PER_DAY + 1
        loads = timeline.padded_loads(past_days * HOURS_PER_DAY + timeline.hour % HOURS_PER_DAY)
        is_read = np.isfinite(loads)
        readings_by_day = is_read[: past_days * HOURS_PER_DAY].reshape(past_days, HOURS_PER_DAY).sum(axis=1)
        if readings_by_day.max() < LEAST_HOURS:
            return

        state = self.state[0]
        loads = loads[is_read]
        unit = float(np.abs(loads).mean()) or 1.0
        state["unit"] = unit / timeline.level
        state["lowest"] = loads.min() / unit
        state["highest"] = loads.max() / unit
        state["fitted_at"] = timeline.hour
        state["level"] = timeline.level
        state["published"] = self.published
        learn(state, training_days(self.state, timeline))

    def details(self, timeline: Timeline) -> dict[str, Any]:
        """The day class and the rules' weights for today's curve, and for tomorrow's curve and peak."""
        peak = self.peak(timeline)
        if math.isnan(peak):
            return {"ready": False}
        published = bool(self.state["published"][0])

        def curve_details(ahead: int) -> dict[str, Any]:
            day = timeline.hour // HOURS_PER_DAY + ahead
            return {
                "day_class": CLASSES[day_class(timeline.holidays, day, published)],
                "curve_weights": dict(zip(CURVE_RULES, self._curve_weights[ahead].tolist(), strict=True)),
            }

        rule_peaks = zip(PEAK_RULES, (self._rule_peaks * self._unit * timeline.level).tolist(), strict=True)
        tomorrow = curve_details(1) | {
            "peak": peak,
            "peak_weights": dict(zip(PEAK_RULES, self._peak_weights.tolist(), strict=True)),
            "peak_by_rule": {rule: value if math.isfinite(value) else None for rule, value in rule_peaks},
        }
        return {"ready": True, "published": published, "today": curve_details(0), "tomorrow": tomorrow}

    def pages_for_next_hour(self, timeline: Timeline) -> list[tuple[Pages, int]]:
        first, stop = year_ago_window(timeline.holidays, (timeline.hour + 1) // HOURS_PER_DAY)
        return timeline.pages_between(first, stop)

    def _is_fit_current(self, timeline: Timeline) -> bool:
        """Whether little of the history is new since the last fit, and neither the level nor the form has changed."""
        state = self.state[0]
        is_recent = 0 <= timeline.hour - state["fitted_at"] < self.renewal * timeline.length
        return bool(is_recent and state["level"] == timeline.level and state["published"] == self.published)
