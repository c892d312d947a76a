"""Recorded data through the models, and how well they did.

`tables` gives a meter its span and its `recorded_weather`, once `weather_choice` has checked that and had it `fetched`.
`backtest` takes the meter's `issues` (with `prefetch`). `recorder` and `horizons` keep the hourly ones, and
`further_products` the intervals and later days, and `group_backtest` does the same for totals.
`metrics` scores these `products` beside any that is `compared`, and `report` draws them.

`learning` steps a meter without keeping any, with the `weather_ahead` of its last hour, up to its `last_forecasts`.
Members leave `trails` for their groups. `outlook` runs and scores GMDH. `recorded` says what they all need
of a table.
"""
