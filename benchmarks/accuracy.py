"""The figures of docs/accuracy.md: `python -m benchmarks.accuracy SUITE`.

SUITE is a folder with `cases.csv`, `peers.csv` and `data/CASE.csv`, as that page describes them.
"""

import argparse
import datetime as dt
import multiprocessing
import os
from collections import Counter
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd

from models.ensemble.blend import Blend
from models.timeline import HORIZON, HOURS_PER_DAY
from stream_app.config.meter import MeterSettings
from stream_app.config.settings import Settings
from stream_app.evaluate.issues import issues
from stream_app.evaluate.tables import with_weather
from stream_app.files.reader import read_readings
from stream_app.files.table import ReadingTable
from stream_app.meter.meter import Meter

PRODUCTS = ("next_hour", "day_ahead")
WEATHERS = ("actual", "past", "none")
ISSUE_HOURS = (0, 10, 18)
LEADS = (1, 2, 3, 6, 12, 24, 30, 38, 48)
SMALL_METERS = ("feeders", "homes")


def run_meter(table: ReadingTable, settings: MeterSettings, weather: str) -> tuple[Meter, dict[int, tuple]]:
    """For each wall-clock hour: the load before it, and the published rows, models' forecasts and peak issued at it."""
    meter, issued = Meter(table.meters[0], settings), {}
    for result in issues(meter, *with_weather(table, weather)):
        if type(result) is tuple:
            ensemble = result[0].ensemble
            kept = ensemble.rows[:, [0, 1, 4]], ensemble.forecasts.copy(), ensemble.tomorrows_peak
            issued[ensemble.timeline.hour] = ensemble.timeline.latest, *kept
    return meter, issued


def reblend(hours: np.ndarray, loads: np.ndarray, forecasts: np.ndarray) -> np.ndarray:
    blend, out = Blend(forecasts.shape[1]), np.empty((len(hours), HORIZON))
    for i, (hour, load) in enumerate(zip(hours.tolist(), loads.tolist(), strict=True)):
        blend.advance(hour, load, np.ascontiguousarray(forecasts[i]), out[i])
    return out


def measure(suite: Path, case: pd.Series, weather: str, profile: str) -> Counter:
    """Sums over the case's meters, keyed by what is measured and the product or lead."""
    settings = MeterSettings(timezone=case.timezone, holidays=case.holidays, profile=profile)
    table, sums = read_readings([suite / "data" / f"{case.name}.csv"], Settings(meter=settings)), Counter()
    if weather != "actual" and not np.isfinite(table.temperature).any():
        return sums
    for name in table.meters:
        rows = table.only(name)
        meter, issued = run_meter(rows, settings, weather)
        hours = np.array(list(issued))
        loads, bands, members, peaks = map(np.array, zip(*issued.values(), strict=True))
        walls = np.array([meter.clock.wall_hour(int(second)) for second in rows.seconds])
        first = (dt.date.fromisoformat(case.score_from) - dt.date(1970, 1, 1)).days * HOURS_PER_DAY
        scored = (walls >= first) & ~(rows.load < case.low) & ~(rows.load > case.high)
        series = np.full(hours[-1] + HORIZON - walls[0], np.nan)
        series[walls[scored] - walls[0]] = rows.load[scored]
        actual = series[hours[:, None] + np.arange(HORIZON) - walls[0]]
        at_ten = hours % HOURS_PER_DAY == 10
        parts = {"next_hour": np.s_[:, 0], "day_ahead": np.s_[at_ten, 14:38]}
        parts |= {
            (hour, lead): np.s_[hours % HOURS_PER_DAY == hour, lead - 1] for hour in ISSUE_HOURS for lead in LEADS
        }
        terms = {"load": np.abs(actual), "error": np.abs(bands[..., 0] - actual), "hours": actual * 0 + 1}
        terms["inside"] = actual * 0 + ((bands[..., 1] <= actual) & (actual <= bands[..., 2]))
        for index, model in enumerate(meter.ensemble.models if (weather, profile) == ("actual", "full") else ()):
            terms["alone", model.name] = np.abs(members[:, index] - actual)
            terms["without", model.name] = np.abs(reblend(hours, loads, np.delete(members, index, axis=1)) - actual)
        sums.update({(term, part): np.nansum(terms[term][parts[part]]) for term in terms for part in parts})
        real = actual[at_ten, 14:38].max(axis=1)
        sums["peak", "load"] += np.nansum(np.abs(real))
        for term, peak in (("peak", peaks[at_ten]), ("top", bands[at_ten, 14:38, 0].max(axis=1))):
            sums.update({(term, "error"): np.nansum(np.abs(peak - real)), (term, "bias"): np.nansum(peak - real)})
    return sums


def show(title: str, rows: dict) -> None:
    table = pd.DataFrame(rows).T
    print(f"\n## {title}\n\n| | " + " | ".join(map(str, table)) + " |\n|---" + "|---" * table.shape[1] + "|")
    for name, row in table.iterrows():
        print(f"| {name} | " + " | ".join("" if np.isnan(value) else f"{value:.3f}" for value in row) + " |")


def report(results: dict[tuple[str, str], dict[str, Counter]], peers: pd.DataFrame) -> None:
    def percent(sums: Counter, part: object, term: object = "error") -> float:
        return 100 * sums[term, part] / sums["load", part]

    def mean(values: object) -> float:
        return float(np.exp(np.mean(np.log(list(values)))))

    for (weather, profile), cases in results.items():
        rows = {name: {} for name in [*cases, "geometric mean"]}
        for product in PRODUCTS:
            for name, sums in cases.items():
                rows[name][f"{product} %"] = percent(sums, product)
                rows[name][f"{product} ratio"] = percent(sums, product) / peers.loc[name, product]
                rows[name][f"{product} cover %"] = 100 * sums["inside", product] / sums["hours", product]
            rows["geometric mean"][f"{product} ratio"] = mean(rows[name][f"{product} ratio"] for name in cases)
        show(f"Weather {weather}, profile {profile}", rows)
    cases = results.get(("actual", "full"))
    if not cases:
        return
    by_lead = {
        f"{hour:02}:00": {
            lead: mean(percent(s, (hour, lead)) for s in cases.values()) for lead in LEADS if lead + hour <= 48
        }
        for hour in ISSUE_HOURS
    }
    show("Error % by issue time and lead", by_lead)
    models = dict.fromkeys(term[1] for term, _ in next(iter(cases.values())) if isinstance(term, tuple))
    by_model = {
        model: {
            f"{product} {how}": mean(s[(how, model), product] / s["error", product] for s in cases.values())
            for how in ("alone", "without")
            for product in PRODUCTS
        }
        for model in models
    }
    show("Error over the blend's", by_model)
    keys = [(term, figure) for term in ("top", "peak") for figure in ("error", "bias")]
    show("Peak %", {name: {" ".join(k): 100 * s[k] / s["peak", "load"] for k in keys} for name, s in cases.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", type=Path)
    parser.add_argument("cases", nargs="*", help="by default all")
    parser.add_argument("--weather", nargs="+", choices=WEATHERS, default=WEATHERS)
    parser.add_argument("--processes", type=int)
    arguments = parser.parse_args()
    cases = pd.read_csv(arguments.suite / "cases.csv", index_col="case")
    names = arguments.cases or list(cases.index)
    jobs = [(name, weather, "full") for weather in arguments.weather for name in names]
    jobs += [(name, "actual", "light") for name in names if name in SMALL_METERS]
    with multiprocessing.get_context("spawn").Pool(arguments.processes) as pool:
        sums = pool.starmap(measure, [(arguments.suite, cases.loc[name], *how) for name, *how in jobs], chunksize=1)
    results: dict[tuple[str, str], dict[str, Counter]] = {}
    for (name, weather, profile), measured in zip(jobs, sums, strict=True):
        if measured:
            results.setdefault((weather, profile), {})[name] = measured
    report(results, pd.read_csv(arguments.suite / "peers.csv").groupby("case")[list(PRODUCTS)].min())


if __name__ == "__main__":
    main()
