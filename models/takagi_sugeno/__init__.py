"""The Takagi-Sugeno fuzzy predictor of a day's load curve and its peak.

    model          `TakagiSugeno`, the model of a meter's timeline. Start here
    state          the day classes and the rules, and how they are stored
    inputs         what each rule reads: an earlier day's loads, or the weather
    premises       a rule's IF part: its Gaussian memberships, and their training
    consequents    a rule's THEN part: its linear predictor, and the fits of that
    inference      a forecast, from the inputs and the rules
    learning       a refit, from the past days

As in the paper, x is a rule's input, z its premise variables, and y the loads to be forecast.
"""

from models.takagi_sugeno.model import TakagiSugeno

__all__ = ["TakagiSugeno"]
