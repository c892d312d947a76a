"""A meter that ends up with the same history as another forecasts as well, whatever order and mistakes led there."""

import numpy as np
import pytest

from stream_app.messages.outgoing import NextDay
from stream_app.messages.readings import Rejection
from tests.meter.feeding import feed, new_meter, only, reopened, stored_loads
from tests.meter.lives import LIVE_HOURS, life


def errors(meter, live):
    """The mean absolute errors for the next hour and a day ahead, as the meter lives on."""
    days = only(NextDay, feed(meter, live))[-LIVE_HOURS:]
    loads = stored_loads(meter)[-LIVE_HOURS:]
    return [
        np.mean([abs(day.hours[k].forecast - load) for day, load in zip(days, loads[k + 1 :], strict=False)])
        for k in (0, 23)
    ]


def history_of(meter):
    hours = [hour for _, hour in meter.history.hours(meter.position.closed_until)]
    return [hour.verdict for hour in hours], [(hour.load, hour.inputs.get("temperature", np.nan)) for hour in hours]


@pytest.mark.parametrize("seed", [*range(10), 28, 89])
def test_a_history_that_is_shuffled_split_corrupted_and_corrected_is_stored_and_learned_like_the_orderly_one(seed):
    settings, past, messages, live = life(seed)
    orderly, messy = new_meter(**settings), new_meter(**settings)
    feed(orderly, past)
    for message in messages:
        assert not only(Rejection, feed(messy, message))
        messy = reopened(messy)
    assert errors(messy, live) == pytest.approx(errors(orderly, live), rel=0.1)
    (verdicts, values), (orderly_verdicts, orderly_values) = history_of(messy), history_of(orderly)
    assert verdicts == orderly_verdicts
    np.testing.assert_allclose(values, orderly_values, rtol=1e-6)
