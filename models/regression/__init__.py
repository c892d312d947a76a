"""Regressions of the load on the calendar, the weather and its own past, with coefficients that Kalman filters track.

`model` has the full regression, whose stages are `expected_load` with `occasions`, `next_hour` with `network`, and
`later_hours`. `light` has the small one. Each equation's features are a table in its stage's file: `features` says how
to read such a table, and how to add to it.
"""

from models.regression.light import LightRegression
from models.regression.model import Regression

__all__ = ["LightRegression", "Regression"]
