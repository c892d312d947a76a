"""Drive one model over a series as the ensemble does."""

import numpy as np

from models.climate import normal
from models.timeline import HORIZON, NO_HOLIDAYS, Timeline

# Monday 2024-01-01 00:00.
MONDAY = 19_723 * 24


def city(hours, seed=0, noise=0.01):
    """Loads around 100 with daily and weekly seasons and persistent noise."""
    t = np.arange(hours)
    shocks = np.random.default_rng(seed).normal(0, 100 * noise, hours)
    drift = np.convolve(shocks, 0.8 ** np.arange(40))[:hours]
    daily = 18 * np.sin(2 * np.pi * (t - 9) / 24) + 6 * np.sin(4 * np.pi * (t - 5) / 24)
    return 100 + daily + 7 * np.cos(2 * np.pi * (t - 55) / 168) + drift


def normals(timeline, hours):
    """The normal temperatures of the coming hours."""
    return np.array([normal(timeline.input("temperature").climate[0], timeline.hour + k) for k in range(hours)])


def drive(model, loads, temperatures=None, fit_at=(), timeline=None, holidays=NO_HOLIDAYS):
    """Return the timeline and the forecasts: row i is issued once loads[i] is known. Fits follow `fit_at` hours."""
    timeline = timeline or Timeline(MONDAY, holidays=holidays)
    forecasts = np.empty((len(loads), HORIZON))
    for i, load in enumerate(loads):
        if temperatures is None:
            timeline.append(load)
        else:
            timeline.append(load, temperatures[i], np.asarray(temperatures[i + 1 : i + 1 + HORIZON], float))
        (model.fit if i + 1 in fit_at else model.update)(timeline)
        model.forecast(timeline, forecasts[i])
    return timeline, forecasts
