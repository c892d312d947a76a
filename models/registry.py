"""Every model, and the profiles that choose among them. A new model is registered here and nowhere else."""

from collections.abc import Iterable
from pkgutil import resolve_name
from typing import NamedTuple

from models.base import Model
from models.inputs import INPUTS
from models.spec import ForecastSpec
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
    """What a meter runs and keeps: the models of its blend, how much history, and which inputs."""

    models: tuple[str, ...]
    history_hours: int
    # These are kept even if none of the meter's models reads them, so that another model can learn from them later.
    inputs: tuple[str, ...]

    def spec_for(self, models: Iterable[Model]) -> ForecastSpec:
        """The shape of the forecast of a meter that runs these models."""
        names = [*self.inputs, *(name for model in models for name in model.input_names)]
        return ForecastSpec(inputs=tuple(dict.fromkeys(names)))


PROFILES = {
    "full": Profile(tuple(MODELS), 106 * HOURS_PER_WEEK, tuple(INPUTS)),
    "light": Profile(("light-regression", "naive"), 15 * HOURS_PER_DAY, ("temperature",)),
}
