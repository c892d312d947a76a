"""The predictor of Kim, Park, Jang, Jung and Joo: linear rules, mixed by Gaussian memberships.

    day = Σ θ_i(z_i) (A_i x_i + B_i)

For the curve, x_i is the day before, a week before and a year before. The peak has those three rules, and one each for
temperature, wind and humidity. Each of four day classes has its own rules.
"""

import math
from typing import Any

import numpy as np

from models.arrays import Floats
from models.base import Model
from models.pages import Pages
from models.takagi_sugeno.inference import PEAK_OUTPUTS, PEAK_WEIGHTS, REPORT_SHAPE, infer
from models.takagi_sugeno.inputs import LEAST_HOURS, day_class, examples, past_of, year_ago_hours
from models.takagi_sugeno.learning import learn
from models.takagi_sugeno.state import AIR_DAYS, AIR_STEPS, CLASSES, CURVE_RULES, LAGGED, LAYOUT, PEAK_RULES
from models.timeline import HORIZON, HOURS_PER_DAY, HOURS_PER_WEEK, Timeline

# A day for which fewer hours of an input are expected has no mean.
LEAST_EXPECTED_HOURS = 12
NOTHING: Floats = np.empty(0)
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
    input_names = ("temperature", "wind", "humidity")

    def __init__(self, published: bool = False, refit_hours: int = 4 * HOURS_PER_WEEK, renewal: float = 0.125) -> None:
        if not isinstance(published, bool):
            raise ValueError(f"published must be true or false, not {published!r}")
        if not isinstance(refit_hours, int) or refit_hours < 1:
            raise ValueError(f"refit_hours must be a whole number from 1 up, not {refit_hours!r}")
        if not 0 <= renewal <= 1:
            raise ValueError(f"renewal must be from 0 to 1, not {renewal!r}")
        super().__init__()
        self.published, self.refit_hours, self.renewal = published, refit_hours, renewal
        self._unit, self._air, self._air_day = self.state["unit"], self.state["air"][0], self.state["air_day"]
        self._report: Floats = np.zeros(REPORT_SHAPE)

    def update(self, timeline: Timeline) -> None:
        """Note the mean wind and humidity that are expected tomorrow. The rules are learned on such forecasts."""
        if "wind" not in timeline.inputs and "humidity" not in timeline.inputs:
            return
        tomorrow, last = timeline.hour // HOURS_PER_DAY + 1, self._air_day.item()
        wind, humidity = _tomorrows_mean(timeline, "wind"), _tomorrows_mean(timeline, "humidity")
        if math.isfinite(wind) or math.isfinite(humidity):
            for day in range(max(last, tomorrow - AIR_DAYS) + 1, tomorrow):
                self._air[day % AIR_DAYS] = 0
            self._air[tomorrow % AIR_DAYS] = _coded(wind, AIR_STEPS[0]), _coded(humidity, AIR_STEPS[1])
            self._air_day[0] = tomorrow

    def forecast(self, timeline: Timeline, out: Floats) -> None:
        if self._unit.item():
            self._infer(timeline, NOTHING, out)
        else:
            out[:] = np.nan

    def peak(self, timeline: Timeline) -> float:
        if not self._unit.item():
            return math.nan
        has_weather = math.isfinite(timeline.expected_temperature.item(0))
        temperatures = (
            timeline.temperature_span(HOURS_PER_WEEK + timeline.hour % HOURS_PER_DAY)
            if has_weather
            else NO_TEMPERATURES
        )
        return self._infer(timeline, temperatures, NOTHING)

    def fit(self, timeline: Timeline) -> None:
        self.update(timeline)
        state = self.state[0]
        is_recent = 0 <= timeline.hour - state["fitted_at"] < self.renewal * timeline.length
        if is_recent and state["level"] == timeline.level and state["published"] == self.published:
            return
        loads = timeline.padded_loads(
            (timeline.length // HOURS_PER_DAY + 1) * HOURS_PER_DAY + timeline.hour % HOURS_PER_DAY
        )
        is_read = np.isfinite(loads)
        if is_read[: len(loads) // HOURS_PER_DAY * HOURS_PER_DAY].reshape(-1, HOURS_PER_DAY).sum(1).max() < LEAST_HOURS:
            return
        loads = loads[is_read]
        unit = float(np.abs(loads).mean()) or 1.0
        state["unit"], state["lowest"], state["highest"] = unit / timeline.level, loads.min() / unit, loads.max() / unit
        state["fitted_at"], state["level"], state["published"] = timeline.hour, timeline.level, self.published
        learn(state, examples(self.state, timeline))

    def details(self, timeline: Timeline) -> dict[str, Any]:
        """The day class and the rules' weights for today's curve, and for tomorrow's curve and peak."""
        if math.isnan(peak := self.peak(timeline)):
            return {"ready": False}
        published, report = bool(self.state["published"][0]), self._report.tolist()
        today, tomorrow = (
            {
                "day_class": CLASSES[day_class(timeline.holidays, timeline.hour // HOURS_PER_DAY + k, published)],
                "curve_weights": dict(zip(CURVE_RULES, report[k][:LAGGED], strict=True)),
            }
            for k in range(2)
        )
        by_rule = zip(PEAK_RULES, (self._report[PEAK_OUTPUTS] * self._unit * timeline.level).tolist(), strict=True)
        peaks = {
            "peak": peak,
            "peak_weights": dict(zip(PEAK_RULES, report[PEAK_WEIGHTS], strict=True)),
            "peak_by_rule": {rule: value if math.isfinite(value) else None for rule, value in by_rule},
        }
        return {"ready": True, "published": published, "today": today, "tomorrow": tomorrow | peaks}

    def pages_for_next_hour(self, timeline: Timeline) -> list[tuple[Pages, int]]:
        first, stop = year_ago_hours(timeline.holidays, (timeline.hour + 1) // HOURS_PER_DAY)
        return timeline.pages_between(first, stop)

    def _infer(self, timeline: Timeline, temperatures: Floats, out: Floats) -> float:
        return infer(
            self.state, *past_of(timeline, self._unit.item()), temperatures, timeline.holidays, out, self._report
        )


def _tomorrows_mean(timeline: Timeline, name: str) -> float:
    expected = timeline.input(name).expected[HOURS_PER_DAY - timeline.hour % HOURS_PER_DAY :][:HOURS_PER_DAY]
    known = expected[np.isfinite(expected)]
    return float(known.sum()) / len(known) if len(known) >= LEAST_EXPECTED_HOURS else math.nan


def _coded(value: float, step: float) -> int:
    return min(max(1 + round(value / step), 1), 255) if math.isfinite(value) else 0
