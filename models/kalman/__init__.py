"""Ko's Kalman filter-predictor: load as a daily curve plus a residual that temperature drives.

- `model` has `KalmanPredictor` and its equations. Start there.
- `state` has the dimensions of the state-space model, and the record that stores it.
- `filter` takes in an hour, and forecasts.
- `identification` estimates the model from a window of loads. Its two large steps are `day_curves` and `dynamics`.
"""

from models.kalman.identification import Structure
from models.kalman.model import KalmanPredictor

__all__ = ["KalmanPredictor", "Structure"]
