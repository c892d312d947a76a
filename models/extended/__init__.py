"""The forecast from the third day to the fifteenth, which carries on where the ensemble's 48 hours end.

Start at `model.py`.
"""

from models.extended.model import ExtendedModel

__all__ = ["ExtendedModel"]
