"""Forecasting maths: arrays in, arrays out. No I/O and no clock.

An hour's load is appended to the `timeline`, each model of the `registry` takes it in and forecasts, and the `ensemble`
makes one forecast of theirs. `base` says what a model is. docs/models/README.md has a map of the rest.
"""
