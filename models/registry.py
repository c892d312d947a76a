"""Every model, and the profiles that choose among them. A new model is registered here and nowhere else."""

from typing import NamedTuple

from models.base import Model
from models.dshw import DSHW
from models.kalman import KalmanPredictor
from models.naive import SeasonalNaive
from models.tbats import TBATS
from models.timeline import DAY, WEEK

MODELS: dict[str, type[Model]] = {model.name: model for model in (KalmanPredictor, DSHW, TBATS, SeasonalNaive)}


class Profile(NamedTuple):
    models: tuple[str, ...]
    history_hours: int


PROFILES = {
    "full": Profile(tuple(MODELS), 106 * WEEK),
    "light": Profile(("dshw", "naive"), 4 * WEEK + 2 * DAY),
}
