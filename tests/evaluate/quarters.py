"""A made-up feeder that is read every quarter of an hour."""

import numpy as np
import pandas as pd

ZONE = "Europe/Berlin"


def quarters(start, days, zone=ZONE, more=0):
    """Its load follows the day, the week and the temperature. `more` are quarters after the last whole day."""
    times = pd.date_range(start, periods=96 * days + more, freq="15min", tz=zone, name="timestamp")
    hours, noise = times.hour + times.minute / 60, np.random.default_rng(0).normal(0, 1, (2, len(times)))
    temperature = 8 + 6 * np.sin(np.arange(len(times)) / 130)
    load = 120 + 30 * np.sin((hours - 8) / 24 * 2 * np.pi) - 15 * (times.dayofweek > 4) - temperature + noise[0]
    return pd.DataFrame({"load": np.round(load, 2), "temperature": temperature.round(1)}, times)
