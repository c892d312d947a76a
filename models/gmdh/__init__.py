"""The group method of data handling for quarterly and monthly demand, after Lee and Hong (2003)."""

from models.gmdh.forms import History
from models.gmdh.network import FitError
from models.gmdh.outlook import Outlook, outlook

__all__ = ["FitError", "History", "Outlook", "outlook"]
