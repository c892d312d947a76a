"""What the frames that are handed back have in common."""

import datetime as dt
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stream_app.evaluate.learning import Notice
from stream_app.messages.outgoing import Alert

# The resolution that this version of pandas gives to the user's own times.
_UNIT = pd.DatetimeIndex([dt.datetime.now(dt.UTC)]).unit


def local_times(seconds: ArrayLike, timezone: str) -> pd.DatetimeIndex:
    moments = np.asarray(seconds, np.float64).astype("datetime64[s]")
    return pd.DatetimeIndex(moments, tz="UTC").as_unit(_UNIT).tz_convert(timezone)


def alerts_frame(notices: Mapping[str, Sequence[Notice]], timezone: str) -> pd.DataFrame:
    rows = [
        (each.timestamp.timestamp(), meter, each.kind, each.message)
        if isinstance(each, Alert)
        else (np.nan, meter, "rejected", f"{each.reason}: {each.payload}")
        for meter, own in notices.items()
        for each in own
    ]
    frame = pd.DataFrame(rows, columns=["timestamp", "meter", "kind", "message"])
    return frame.assign(timestamp=local_times(frame.timestamp, timezone))
