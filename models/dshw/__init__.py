"""Double seasonal Holt-Winters smoothing: the hourly model, and a smoother for series with other periods.

- `model` has `DSHW` and its equations. Start there.
- `smoother` has `Smoother`, which fits, filters and forecasts a plain array with any two nested periods.
- `recursion` has the smoothing equations as they are computed.
- `estimation` finds the seed states and the smoothing parameters.
"""

from models.dshw.estimation import SmoothingMethod
from models.dshw.model import DSHW
from models.dshw.smoother import Smoother, smoother_layout

# A shorter name, which programs written for release 0.1 import.
Method = SmoothingMethod

__all__ = ["DSHW", "Method", "Smoother", "SmoothingMethod", "smoother_layout"]
