"""Every model, and the profiles that choose among them. A new model is registered here and nowhere else."""

from typing import NamedTuple

from models.base import Model
from models.dshw import DSHW
from models.kalman import KalmanPredictor
from models.naive import SeasonalNaive
from models.reference_line import ReferenceLine
from models.regression import LightRegression, Regression
from models.takagi_sugeno import TakagiSugeno
from models.tbats import TBATS
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK

MODELS: dict[str, type[Model]] = {
    model.name: model
    for model in (Regression, LightRegression, KalmanPredictor, DSHW, TBATS, TakagiSugeno, ReferenceLine, SeasonalNaive)
}


class Profile(NamedTuple):
    models: tuple[str, ...]
    history_hours: int


PROFILES = {
    "full": Profile(tuple(MODELS), 106 * HOURS_PER_WEEK),
    "light": Profile(("light-regression", "naive"), 15 * HOURS_PER_DAY),
}
