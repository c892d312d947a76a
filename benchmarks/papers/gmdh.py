"""Lee and Hong's study: Korea's demand from 1999Q1 to 2001Q1, with and without sight of the answer."""

import itertools
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from models.arrays import Floats
from models.gmdh import DemandHistory
from models.gmdh.forms import Levels
from models.gmdh.network import grow
from models.gmdh.outlook import mape, walk_forward
from models.gmdh.studies import FEWEST_CHECKS, PUBLISHED_WINDOW, Design, Studies
from stream_app.files.outlook_table import read_periods

TABLE = Path(__file__).parents[2] / "examples" / "korea-quarterly.csv"
# In percent.
PUBLISHED_MAPE = 0.96
TARGET_MAPE = 2.0
# The table's rows for 1999Q1 to 2001Q1.
TEST_QUARTERS = range(32, 41)
PAPERS_DRIVERS = ("exports", "imports", "employed", "labour_force", "temperature")


def run(data: Path) -> bool:
    """The paper's table ships with the project, so `data` is not read."""
    table = read_periods(TABLE)
    history = table.history
    papers_design = Design(PUBLISHED_WINDOW, 0, tuple(map(table.drivers.index, PAPERS_DRIVERS)))
    other_designs = [
        Design(window, 0, drivers)
        for window in range(8, 13)
        for count in (5, 6, 7)
        for drivers in itertools.combinations(range(len(table.drivers)), count)
    ]
    published, default = Studies(history, published=True), Studies(history)

    def error(forecasts: ArrayLike) -> float:
        return mape(np.asarray(forecasts), history.demand[TEST_QUARTERS])

    best_in_hindsight = min(error(_forecasts_seeing_the_answer(history, design)) for design in other_designs)
    fitted_once = published.fit(papers_design, TEST_QUARTERS.start, horizon=len(TEST_QUARTERS)).forecasts
    refitted = [published.fit(papers_design, origin).forecasts[0] for origin in TEST_QUARTERS]
    walk = walk_forward(default, TEST_QUARTERS)
    figures = {
        "Published": PUBLISHED_MAPE,
        "Answer seen: the paper's window and drivers": error(_forecasts_seeing_the_answer(history, papers_design)),
        f"Answer seen: the best of {len(other_designs)} designs": best_in_hindsight,
        "Paper's design, fitted once to 1998Q4": error(fitted_once),
        "Paper's design, refitted each quarter": error(refitted),
        "Walk-forward: published form, studies on the past": error(walk_forward(published, TEST_QUARTERS).forecast),
        "Walk-forward: baseline": error(walk.baseline),
        f"Walk-forward: default form (target {TARGET_MAPE}%)": error(walk.forecast),
    }
    print(f"MAPE, {table.label(TEST_QUARTERS[0])} to {table.label(TEST_QUARTERS[-1])}")
    for name, figure in figures.items():
        print(f"  {name:52}{figure:10.3g}%")
    early = walk_forward(default, range(default.first_origin + FEWEST_CHECKS, TEST_QUARTERS.start))
    print(
        f"Walk-forward, {table.label(early.periods[0])} to {table.label(early.periods[-1])}: default form"
        f" {mape(early.forecast, early.actual):.2f}%, baseline {mape(early.baseline, early.actual):.2f}%"
    )
    return error(walk.forecast) <= TARGET_MAPE


def _forecasts_seeing_the_answer(history: DemandHistory, design: Design) -> Floats:
    """As the paper's figure 3.1 has it: the quarter to forecast is the last row fitted, and the check."""
    inputs, target = Levels(history).rows(history.demand)
    inputs = inputs[:, [0, *(driver + 1 for driver in design.drivers)]]
    windows = (slice(at + 1 - design.window, at + 1) for at in TEST_QUARTERS)
    return np.array([grow(inputs[rows], target[rows], published=True).predict(inputs[rows])[-1] for rows in windows])
