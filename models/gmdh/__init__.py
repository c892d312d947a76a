"""Quarterly and monthly demand by the group method of data handling (GMDH), after Lee and Hong (2003).

No meter uses it. It is what `loadstream outlook` runs.

    outlook    `outlook`, which forecasts a `DemandHistory` and measures its own error. Start here
    studies    the choice of the window and the drivers
    forms      the network's inputs and target, as made from demand and the drivers
    network    the layers of quadratic nodes, and how they are grown
"""

from models.gmdh.forms import DemandHistory
from models.gmdh.network import FitError
from models.gmdh.outlook import GmdhOutlook, outlook

__all__ = ["DemandHistory", "FitError", "GmdhOutlook", "outlook"]
