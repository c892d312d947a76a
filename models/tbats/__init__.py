"""TBATS: exponential smoothing with trigonometric seasons, a Box-Cox transform, ARMA errors and a damped trend.

`TBATS` forecasts a meter. For any other series, use `Fitter`, `observe` and `project` on a record of `LAYOUT`.

- `model` has `TBATS` and its equations. Start there.
- `state` has the structure, the parameters, and the record that stores them with the states.
- `recursion` takes in a reading, and forecasts.

The rest is estimation, from the outside in:

- `fitting` chooses a structure by AIC, or refits the one that was chosen, on a `window` of readings.
- `optimiser` finds the parameters of one structure that maximise its `likelihood`.
- At each trial, `gains` turns the parameters into the equations' coefficients, and `seeds` regresses for the states
  at the start of the window.
"""

from models.tbats.fitting import Fitter
from models.tbats.model import TBATS
from models.tbats.recursion import observe, project
from models.tbats.state import LAYOUT

__all__ = ["LAYOUT", "TBATS", "Fitter", "observe", "project"]
