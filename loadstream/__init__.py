"""Forecasts of electricity load, from a DataFrame.

>>> import loadstream, pandas as pd
>>> hours = pd.date_range("2026-01-05", periods=72, freq="h", tz="Asia/Seoul")
>>> coming = loadstream.forecast(pd.Series(100.0 + hours.hour, hours), model="naive")
>>> coming.forecast.head(3).tolist()
[100.0, 101.0, 102.0]

The names in `__all__` are the whole public interface. The first forecast after an install compiles the models, which
takes a minute or two.
"""

from importlib import metadata as _metadata

from loadstream import _shadowing

_shadowing.check()

from loadstream._backtest import Backtest, backtest  # noqa: E402
from loadstream._forecaster import Forecaster, forecast  # noqa: E402
from loadstream._outlook import Outlook, outlook  # noqa: E402
from loadstream._read import read  # noqa: E402
from loadstream._settings import MODELS  # noqa: E402
from loadstream._telling import LoadstreamWarning  # noqa: E402
from stream_app.errors import InvalidInputError, LoadstreamError, SettingsError  # noqa: E402

__version__ = _metadata.version("loadstream")
__all__ = [
    "MODELS",
    "Backtest",
    "Forecaster",
    "InvalidInputError",
    "LoadstreamError",
    "LoadstreamWarning",
    "Outlook",
    "SettingsError",
    "__version__",
    "backtest",
    "forecast",
    "outlook",
    "read",
]
