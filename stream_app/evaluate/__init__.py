"""Recorded data through the models, and how well they did.

`tables` gives a meter its span and its `recorded_weather`, once `weather_choice` has checked that and had it `fetched`.
`backtest` takes the meter's `issues` (with `prefetch`). `recorder` and `horizons` keep the hourly ones, and
`further_products` the intervals and later days, beside their `loads`. `metrics` scores these `products`, and `report`
draws them.

`learning` steps a meter without keeping any, with the `weather_ahead` of its last hour, up to its `last_forecasts`.
`columns` has those that settings add to any table. `outlook` runs and scores GMDH. `recorded` says what they all need
of a table.
"""
