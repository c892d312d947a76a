"""Every model, and the profiles that choose among them. A new model is registered here and nowhere else."""

from collections.abc import Iterable
from typing import NamedTuple

from models.base import Model
from models.dshw import DSHW
from models.inputs import INPUTS
from models.kalman import KalmanPredictor
from models.naive import SeasonalNaive
from models.reference_line import ReferenceLine
from models.regression import LightRegression, Regression
from models.spec import ForecastSpec
from models.takagi_sugeno import TakagiSugeno
from models.tbats import TBATS
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK

MODELS: dict[str, type[Model]] = {
    model.name: model
    for model in (
        Regression,
        LightRegression,
        KalmanPredictor,
        DSHW,
        TBATS,
        TakagiSugeno,
        ReferenceLine,
        SeasonalNaive,
    )
}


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
