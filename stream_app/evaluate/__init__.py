"""Recorded data through the models, and how well they did.

`tables` gives a meter its span and weather, `backtest` steps it (with `prefetch`), `recorder` and `horizons` keep its
forecasts, `metrics` scores them and `report` draws them. `learning` steps a meter without keeping any, and `outlook`
runs and scores GMDH.
"""
