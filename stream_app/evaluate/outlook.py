"""A GMDH outlook and its walk-forward error, as plain JSON values."""

from collections.abc import Iterator
from typing import Any, Protocol

from models.gmdh import DemandHistory, FitError, outlook
from models.gmdh.outlook import equations, mape
from models.gmdh.studies import Design
from stream_app.errors import InvalidInputError


class Periods(Protocol):
    """A history with the names of its columns and rows."""

    @property
    def history(self) -> DemandHistory: ...

    @property
    def target(self) -> str: ...

    @property
    def drivers(self) -> list[str]: ...

    def label(self, row: int) -> str: ...


def outlook_report(table: Periods, scored: int, published: bool, digits: int) -> dict[str, Any]:
    """The error is measured on `scored` periods, and the polynomial is written with `digits` significant ones."""
    try:
        result = outlook(table.history, scored=scored, published=published)
    except FitError as error:
        raise InvalidInputError(str(error)) from None

    def described(design: Design) -> dict[str, Any]:
        return {"window": design.window, "age": design.age, "drivers": [table.drivers[i] for i in design.drivers]}

    fit, walk, known = result.fit, result.walk, len(table.history.demand)
    return {
        "schema": 1,
        "target": table.target,
        "form": "published" if published else "default",
        "forecast": [{"period": table.label(at), "forecast": value} for at, value in enumerate(fit.forecasts, known)],
        "drivers_assumed": bool(table.drivers) and len(table.history.drivers) == known,
        "walk_forward": {
            "mape": mape(walk.forecast, walk.actual),
            "baseline_mape": mape(walk.baseline, walk.actual),
            "periods": [
                {"period": table.label(at), "actual": actual, "forecast": forecast, "baseline": baseline}
                for at, actual, forecast, baseline in zip(
                    walk.periods, walk.actual, walk.forecast, walk.baseline, strict=True
                )
            ],
        },
        **described(result.design),
        "drivers_dropped": [name for i, name in enumerate(table.drivers) if i not in result.design.drivers],
        "drivers_used": [table.drivers[i] for i in fit.drivers_used()],
        "fitted_on": [table.label(fit.periods[0]), table.label(fit.periods[-1])],
        "studies": [{"study": one.study, **described(one.design), "mape": one.mape} for one in result.trials],
        "polynomial": equations(fit, table.target, table.drivers, digits),
    }


def doubts_of(report: dict[str, Any]) -> Iterator[str]:
    if report["drivers_assumed"]:
        assumed = "repeat last year's" if report["form"] == "published" else "take their usual seasonal step"
        period = report["forecast"][0]["period"]
        yield f"The drivers of {period} are assumed to {assumed}; give them in a row with no target"
    if report["walk_forward"]["mape"] > report["walk_forward"]["baseline_mape"] + 0.005:
        yield "The baseline did better on this table's latest periods; treat the forecast with care"
