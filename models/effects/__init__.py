"""What sun, wind, humidity and a user's own inputs add to a meter's load, or take from it.

    load = demand + effects

`Effects` learns the effects and forecasts them. The other models get the `Demand`, which is steadier than the load.
Start at `model.py`.
"""

from models.effects.demand import Demand
from models.effects.model import Effects
from models.effects.sun import Place

__all__ = ["Demand", "Effects", "Place"]
