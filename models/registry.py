"""Every model, and the profiles that choose among them. A new model is registered here and nowhere else."""

from pkgutil import resolve_name
from typing import NamedTuple

from models.base import Model
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK

# Each model's module and class, in the order in which a blend lists them.
REGISTERED = (
    "models.regression:Regression",
    "models.regression:LightRegression",
    "models.kalman:KalmanPredictor",
    "models.dshw:DSHW",
    "models.tbats:TBATS",
    "models.takagi_sugeno:TakagiSugeno",
    "models.reference_line:ReferenceLine",
    "models.naive:SeasonalNaive",
)
MODELS: dict[str, type[Model]] = {model.name: model for model in map(resolve_name, REGISTERED)}


class Profile(NamedTuple):
    """What a meter runs and keeps: the models of its blend, and how much history."""

    models: tuple[str, ...]
    history_hours: int


PROFILES = {
    "full": Profile(tuple(MODELS), 106 * HOURS_PER_WEEK),
    "light": Profile(("light-regression", "naive"), 15 * HOURS_PER_DAY),
}
