"""Recorded data through the models, and how well they did.

`tables` gives a meter its span and its `recorded_weather`, once `weather_choice` has checked that and had it `fetched`.
`backtest` steps the meter (with `prefetch`), `recorder` and `horizons` keep its forecasts, `metrics` scores them and
`report` draws them. `learning` steps a meter without keeping any, with the `weather_ahead` of its last hour. `outlook`
runs and scores GMDH. `recorded` says what they all need of a table.
"""
