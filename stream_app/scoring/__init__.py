"""How forecasts are scored, in a backtest and in the archive alike.

`scores` has the formulas, and `loads` the naive forecasts of intervals and of later days.
"""
