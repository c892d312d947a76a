"""Kalman-tracked regression on calendar, weather and lagged load, in full and in a light form."""

from models.regression.light import LightRegression
from models.regression.model import Regression

__all__ = ["LightRegression", "Regression"]
