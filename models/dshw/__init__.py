"""Double seasonal Holt-Winters: the hourly model, and its parts for series with other periods."""

from models.dshw.estimation import Method
from models.dshw.model import DSHW
from models.dshw.smoother import Smoother, smoother_layout

__all__ = ["DSHW", "Method", "Smoother", "smoother_layout"]
