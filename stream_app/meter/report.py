"""How each of a meter's models is doing, for users to see."""

from typing import Any

import msgspec
import numpy as np

from models.leads import DAY_AHEAD
from stream_app.meter.meter import Meter


class AtLead(msgspec.Struct, gc=False):
    """A model's weight in the blend, and its mean absolute error over about two weeks, if it has one yet."""

    weight: float
    error: float | None


class ModelReport(msgspec.Struct):
    name: str
    ready: bool
    next_hour: AtLead
    # At a lead of 24 hours.
    day_ahead: AtLead
    details: dict[str, Any]


def model_reports(meter: Meter) -> list[ModelReport]:
    forecaster = meter.forecaster
    members = forecaster.blend.state
    models = forecaster.models[: len(members)]
    ready = [forecaster.progress.standings[model.name].ready for model in models]
    weights = forecaster.blend.weights_for(np.array(ready))

    def at(lead: int, index: int) -> AtLead:
        error = float(f"{members['error'][index, lead]:.5g}") if members["scored"][index, lead] else None
        return AtLead(round(weights.item(lead, index), 4), error)

    return [
        ModelReport(
            model.name, ready[i], at(0, i), at(DAY_AHEAD, i), model.details(forecaster.timeline) if ready[i] else {}
        )
        for i, model in enumerate(models)
    ]
