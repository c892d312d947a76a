"""Forecasts of intervals of 30, 15 or 5 minutes, made from the hourly forecast. docs/models/subhourly.md has more."""

from models.subhourly.model import SubhourlyModel

__all__ = ["SubhourlyModel"]
