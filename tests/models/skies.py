"""Made-up weather, the generation that it gives, and an ensemble that is driven with it."""

import numpy as np

from models.ensemble.ensemble import Ensemble
from models.input_series import Known
from models.registry import MODELS
from models.spec import ForecastSpec
from models.timeline import HORIZON, Timeline
from tests.models.driving import MONDAY


def wandering(hours, seed, memory=0.95):
    """A series with a mean of 0 and a standard deviation of 1, that changes over a day or so."""
    shocks = np.random.default_rng(seed).normal(0, np.sqrt(1 - memory**2), hours + 100)
    return np.convolve(shocks, memory ** np.arange(100))[100 : hours + 100]


def clearness(hours, seed=1):
    return np.clip(0.6 + 0.25 * wandering(hours, seed), 0.1, 1.0)


def irradiance(hours, seed=1):
    return 900 * np.maximum(-np.cos(2 * np.pi * (np.arange(hours) + 0.5) / 24), 0) * clearness(hours, seed)


def wind(hours, seed=2):
    return np.maximum(8 + 3.5 * wandering(hours, seed), 0)


def turbine(speeds):
    """The cube law from 3 m/s to the rated power at 12."""
    return np.clip((speeds**3 - 27) / (12**3 - 27), 0, 1)


def temperature(hours, seed=3):
    return 5 - 3 * np.cos(2 * np.pi * (np.arange(hours) - 3) / 24) + 3 * wandering(hours, seed)


def perfect(name, hour, ahead):
    return ahead


def play(loads, inputs, forecast=perfect, model="light-regression", place=None, stand_in_until=0):
    """The ensemble, and its rows after each hour. `forecast` turns the true coming values into those that are sent."""
    ensemble = Ensemble(Timeline(MONDAY, spec=ForecastSpec(inputs=tuple(inputs))), [MODELS[model]()])
    ensemble.drivers.place, rows = place, np.empty((len(loads), *ensemble.rows.shape))
    for hour, load in enumerate(loads):
        known, stands_in = {}, hour < stand_in_until
        for name, values in inputs.items():
            ahead = values[hour + 1 : hour + 1 + HORIZON]
            known[name] = Known(values[hour], ahead if stands_in else forecast(name, hour, ahead), stands_in)
        assert not [each for each in ensemble.advance(load, inputs=known) if hasattr(each, "cause")]
        rows[hour] = ensemble.rows
    return ensemble, rows


def day_ahead(rows, loads, first):
    """From the hour `first` on: the rows that were issued 24 hours before, and the loads."""
    return rows[first - 24 : len(loads) - 24, 23], loads[first:]


def error(rows, loads, first):
    issued, actual = day_ahead(rows, loads, first)
    return np.abs(issued[:, 0] - actual).mean()


def cover(rows, loads, first):
    issued, actual = day_ahead(rows, loads, first)
    return (issued[:, 1] <= actual) & (actual <= issued[:, 4])
