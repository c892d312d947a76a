"""Ko's Kalman filter-predictor."""

from models.kalman.identification import Structure
from models.kalman.model import KalmanPredictor

__all__ = ["KalmanPredictor", "Structure"]
