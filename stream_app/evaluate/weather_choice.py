"""A backtest's `--weather`: what it needs of the file or the fetcher, and how the result describes it."""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple, get_args

import numpy as np

from models.inputs import INPUTS
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.evaluate.fetched import NOT_FETCHED, FetchedWeather, failure_lines, fetch_for_meters, is_credited
from stream_app.evaluate.recorded import InputHours, Table
from stream_app.fetching import CREDIT, WeatherFetchError

Choice = Literal["past", "forecast", "actual", "none"]
CHOICES: tuple[Choice, ...] = get_args(Choice)
AT_EVERY_LEAD = ". Forecast columns count at every lead, so live errors of the later days will be higher"


class BacktestWeather(NamedTuple):
    # For each meter.
    fetched: dict[str, FetchedWeather]
    # What was used, with the credit for anything fetched. It has no last full stop.
    note: str
    has_any: bool


def prepare_weather(
    tables: Callable[[], Iterable[Table]], settings: Settings, choice: Choice, tell: Callable[[str], None]
) -> BacktestWeather:
    """Fetch what the meters' `tables` need, and refuse a backtest that would not be the one that was asked for."""
    fetched = {} if choice == "none" else fetch_for_meters(tables(), settings, choice, tell)
    observed, forecast, without_forecast = dict[str, None](), dict[str, None](), []
    has_far_leads = False
    for table in tables():
        meter = table.meters[0]
        own = fetched.setdefault(meter, NOT_FETCHED)
        own_observed, own_forecast = _names(table.observed_hours()), _names(table.forecast_hours())
        usable = own_forecast if choice == "forecast" else own_observed
        if own.failure and not usable.keys() - settings.for_meter(meter).own_inputs:
            raise WeatherFetchError(failure_lines({meter: own})[0])
        observed |= own_observed | dict.fromkeys(own.past)
        forecast |= own_forecast | dict.fromkeys(own.past if own.issues else ())
        has_far_leads |= bool(own_forecast) and settings.for_meter(meter).days > 1
        without_forecast += [] if own_forecast or own.issues else [meter]
    for line in failure_lines(fetched):
        tell(f"{line}. Only the file's own weather is used")
    if choice == "forecast" and not forecast:
        raise InvalidInputError(
            "there are no weather forecasts to score with; add a column such as temperature_forecast, or fetch them"
            " with --location and --weather-source"
        )
    if choice == "forecast" and without_forecast:
        tell(f"Meters without any weather forecast: {len(without_forecast):,} (first: {without_forecast[0]!r})")
    note = _note(choice, [*observed], [*forecast], is_credited(fetched), has_far_leads)
    return BacktestWeather(fetched, note, bool(observed))


def _names(hours: InputHours) -> dict[str, None]:
    return dict.fromkeys(name for name, values in hours[1].items() if np.isfinite(values).any())


def _note(choice: Choice, observed: list[str], forecast: list[str], is_fetched: bool, has_far_leads: bool) -> str:
    if not observed:
        return "none is used" if choice == "none" else "the file has no temperatures or other weather"
    if choice == "none":
        return f"the file's {_and(observed)} {'is' if len(observed) == 1 else 'are'} not used"
    if choice == "actual":
        note = f"the record of {_and(observed)} stands in for a perfect weather forecast, so live errors will be higher"
    elif choice == "forecast":
        note = f"forecasts of {_and(forecast)} are used, and the record of {_and(observed)} once it is past"
        note += AT_EVERY_LEAD if has_far_leads else ""
    else:
        note = f"the record of {_and(observed)} is used only once it is past"
    note += ". What the file lacks was fetched" if is_fetched else ""
    if choice == "past" and (forecast or is_fetched):
        note += ". To score with weather forecasts, give --weather forecast"
    elif choice == "past" and not INPUTS.keys() >= set(observed):
        note += ". To take it as known ahead, give --weather actual"
    return f"{note}. {CREDIT}" if is_fetched else note


def _and(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
