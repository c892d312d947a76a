"""The Takagi-Sugeno fuzzy predictor of the day's curve and its peak."""

from models.takagi_sugeno.model import TakagiSugeno

__all__ = ["TakagiSugeno"]
