"""TBATS: `TBATS` for a meter's timeline; `Fitter`, `observe` and `project` for any series, on a record of `LAYOUT`."""

from models.tbats.fitting import Fitter
from models.tbats.model import TBATS
from models.tbats.recursion import observe, project
from models.tbats.state import LAYOUT

__all__ = ["LAYOUT", "TBATS", "Fitter", "observe", "project"]
