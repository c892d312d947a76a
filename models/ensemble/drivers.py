"""All that an ensemble does about its inputs, beyond handing them to the models.

Each of the three parts is there only once a meter needs it, and costs other meters nothing:

    WeatherErrors    for each input that has come with a forecast    corrects that forecast
    Effects          with a place, or an input besides temperature   splits the load into demand and effects
    WeatherRisk      with either                                     widens the intervals
"""

from collections.abc import Collection, Mapping

import numpy as np

from models.arrays import Floats
from models.effects import Effects, Place
from models.ensemble.intervals import NO_RISK, Intervals
from models.ensemble.weather_errors import WeatherErrors
from models.ensemble.weather_risk import FORECAST_ERROR, SOLAR, WIND, WeatherRisk
from models.input_series import NO_FORECAST, NOTHING_KNOWN, Known
from models.timeline import Timeline


class Drivers:
    """For each hour: `corrected`, then `Timeline.append`, then `advance`."""

    def __init__(self, timeline: Timeline, intervals: Intervals) -> None:
        self._timeline, self._intervals = timeline, intervals
        self.place: Place | None = None
        self.feeds: dict[str, WeatherErrors] = {}
        self.effects: Effects | None = None
        self.weather_risk: WeatherRisk | None = None
        # What the models learn from: the timeline itself, unless there are effects.
        self.demand = timeline
        # What the effects add to each coming hour.
        self.coming_effects: Floats = np.zeros(timeline.spec.horizon_hours)
        # Each part is made once, since an ensemble may serve many meters in turn.
        self._made_feeds: dict[str, WeatherErrors] = {}
        self._made_effects: Effects | None = None
        self._made_risk: WeatherRisk | None = None

    def corrected(self, inputs: Mapping[str, Known]) -> Mapping[str, Known]:
        """What is known as the hour `timeline.hour` closes, without the forecasts' bias."""
        for name, known in inputs.items():
            if known.ahead is not None and name not in self.feeds and np.isfinite(known.ahead).any():
                self._add_feed(name)
        if not self.feeds:
            return inputs
        corrected = dict(inputs)
        for name, feed in self.feeds.items():
            corrected[name] = feed.advance(self._timeline.hour, inputs.get(name, NOTHING_KNOWN))
        return corrected

    def advance(self, largest_load: float) -> Floats:
        """Take in the hour that was just appended, and fill `coming_effects`. Returns the risk for the intervals."""
        timeline = self._timeline
        if not self.effects and (self.place or len(timeline.inputs) > ("temperature" in timeline.inputs)):
            self._add_effects()
        if not (weather_risk := self.weather_risk):
            return NO_RISK
        sources = weather_risk.sources
        sources[:] = 0.0
        if effects := self.effects:
            effects.place = self.place
            parts = effects.advance(timeline, self.coming_effects, largest_load)
            sources[SOLAR], sources[WIND] = parts[:, 0], parts[:, 1]
            errors = {name: feed.errors for name, feed in self.feeds.items() if name != "temperature"}
            sources[FORECAST_ERROR] = effects.response(timeline, parts, errors)
        if feed := self.feeds.get("temperature"):
            weather_risk.add_temperature(self.demand, feed.errors)
        weather_risk.advance(timeline.hour, timeline.latest)
        return weather_risk.risk

    def recall_forecasts(self) -> None:
        """Bring back what each input was expected to be, which the timeline does not store."""
        for name, series in self._timeline.inputs.items():
            series.expect(self.feeds[name].forecast if name in self.feeds else NO_FORECAST)
        if self.effects:
            self.effects.place = self.place

    def know_feeds_of(self, other: "Drivers") -> None:
        """Start with what another has learned of the weather forecasts, which no history can teach again."""
        for name, feed in other.feeds.items():
            self._add_feed(name)
            self.feeds[name].state["at_lead"] = feed.state["at_lead"]

    def skip(self, hours: int) -> None:
        """Follow `Timeline.skip`."""
        for feed in self.feeds.values():
            feed.forget_pending()
        if self.effects:
            self.effects.demand.effects.skip(hours)

    def follow_shift(self, factor: float, before: float) -> None:
        """As `Effects.follow_shift`."""
        if self.effects:
            self.effects.follow_shift(factor, before)
        if self.weather_risk:
            self.weather_risk.rescale(factor / before)

    def select(self, feeds: Collection[str], has_effects: bool) -> None:
        """Have these parts and no others, for the caller to fill with stored values."""
        self.feeds = {name: self._feed(name) for name in feeds} if feeds else {}
        self.effects = self._effects() if has_effects else None
        self.demand = self.effects.demand if self.effects else self._timeline
        self.weather_risk = self._risk() if self.feeds or has_effects else None

    def resume(self) -> None:
        """Follow `Timeline.resume_at`."""
        if self.effects:
            self.effects.demand.effects.end = self._timeline.hour
            self.effects.demand.refresh()

    def _add_feed(self, name: str) -> None:
        self._add_risk()
        self.feeds[name] = feed = self._feed(name)
        feed.reset()

    def _add_effects(self) -> None:
        self._add_risk()
        self.effects = effects = self._effects()
        self.demand = effects.demand
        effects.reset()
        effects.demand.effects.clear(self._timeline.hour - 1)

    def _add_risk(self) -> None:
        if not self.weather_risk:
            self.weather_risk = self._risk()
            self.weather_risk.reset()

    def _feed(self, name: str) -> WeatherErrors:
        if name not in self._made_feeds:
            self._made_feeds[name] = WeatherErrors(name)
        return self._made_feeds[name]

    def _effects(self) -> Effects:
        self._made_effects = self._made_effects or Effects(self._timeline)
        return self._made_effects

    def _risk(self) -> WeatherRisk:
        self._made_risk = self._made_risk or WeatherRisk(self._intervals)
        return self._made_risk
