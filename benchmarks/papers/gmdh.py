"""Lee and Hong's study: Korea's demand from 1999Q1 to 2001Q1, with and without sight of the answer."""

import itertools
from pathlib import Path

import numpy as np

from models.arrays import Floats
from models.gmdh import History
from models.gmdh.forms import Levels
from models.gmdh.network import grow
from models.gmdh.outlook import mape, walk_forward
from models.gmdh.studies import FEWEST_CHECKS, PUBLISHED_WINDOW, Design, Studies
from stream_app.files.outlook_table import read_periods

TABLE = Path(__file__).parents[2] / "examples" / "korea-quarterly.csv"
PUBLISHED_MAPE, TARGET_MAPE = 0.96, 2.0
TESTED = range(32, 41)
PAPERS_DRIVERS = ("exports", "imports", "employed", "labour_force", "temperature")


def run(data: Path) -> bool:
    """The paper's table ships with the project, so `data` is not read."""
    table = read_periods(TABLE)
    history, actual = table.history, table.history.demand[TESTED]
    papers = Design(PUBLISHED_WINDOW, 0, tuple(map(table.drivers.index, PAPERS_DRIVERS)))
    published, ours = Studies(history, published=True), Studies(history)
    every = range(len(table.drivers))
    designs = [
        Design(window, 0, drivers)
        for window in range(8, 13)
        for count in (5, 6, 7)
        for drivers in itertools.combinations(every, count)
    ]
    walk = walk_forward(ours, TESTED)
    error = mape(walk.forecast, actual)
    figures = {
        "Published": PUBLISHED_MAPE,
        "Answer seen: the paper's window and drivers": mape(_seeing(history, papers), actual),
        f"Answer seen: the best of {len(designs)} designs": min(mape(_seeing(history, d), actual) for d in designs),
        "Paper's design, fitted once to 1998Q4": mape(
            np.array(published.fit(papers, TESTED.start, len(TESTED)).forecasts), actual
        ),
        "Paper's design, refitted each quarter": mape(
            np.array([published.fit(papers, origin).forecasts[0] for origin in TESTED]), actual
        ),
        "Walk-forward: published form, studies on the past": mape(walk_forward(published, TESTED).forecast, actual),
        "Walk-forward: baseline": mape(walk.baseline, actual),
        f"Walk-forward: default form (target {TARGET_MAPE}%)": error,
    }
    print(f"MAPE, {table.label(TESTED[0])} to {table.label(TESTED[-1])}")
    for name, figure in figures.items():
        print(f"  {name:52}{figure:10.3g}%")
    early = walk_forward(ours, range(ours.first_origin + FEWEST_CHECKS, TESTED.start))
    print(
        f"Walk-forward, {table.label(early.periods[0])} to {table.label(early.periods[-1])}: default form"
        f" {mape(early.forecast, early.actual):.2f}%, baseline {mape(early.baseline, early.actual):.2f}%"
    )
    return error <= TARGET_MAPE


def _seeing(history: History, design: Design) -> Floats:
    """As the paper's figure 3.1 has it: the quarter to forecast is the last row fitted, and the check."""
    inputs, target = Levels(history).rows(history.demand)
    inputs = inputs[:, [0, *(driver + 1 for driver in design.drivers)]]
    windows = (slice(at + 1 - design.window, at + 1) for at in TESTED)
    return np.array([grow(inputs[rows], target[rows], published=True).predict(inputs[rows])[-1] for rows in windows])
