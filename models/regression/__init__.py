"""Kalman-tracked regression on calendar, weather and lagged load."""

from models.regression.model import Regression

__all__ = ["Regression"]
