import json
from pathlib import Path

import pytest

from stream_app.files.outlook_table import read_periods
from tests.cli.invoking import invoke

EXAMPLE = Path(__file__).parents[2] / "examples" / "korea-quarterly.csv"
SHORT = "".join(EXAMPLE.read_text().splitlines(keepends=True)[:19])


@pytest.fixture
def file(tmp_path):
    def write(text):
        path = tmp_path / "table.csv"
        path.write_text(text, encoding="utf-8")
        return path

    return write


def test_the_papers_table_meets_its_target(capsys):
    run = invoke(capsys, "outlook", EXAMPLE, "--json")
    report = json.loads(run.out)
    walk = report["walk_forward"]
    assert [walk["periods"][at]["period"] for at in (0, -1)] == ["1999Q1", "2001Q1"]
    assert walk["mape"] <= 2.0
    assert walk["baseline_mape"] == pytest.approx(3.07, abs=0.005)
    assert [row["period"] for row in report["forecast"]] == ["2001Q2"]
    assert "2001Q2 are assumed" in run.err


def test_months_with_an_empty_target_are_forecast(capsys, file):
    demand = [100 * 1.01**at * (1 + at % 12 / 10) for at in range(33)]
    rows = [f"{2020 + at // 12}-{at % 12 + 1},{at % 5},{demand[at] if at < 30 else ''}" for at in range(33)]
    path = file("\n".join(["month,price,sales", *reversed(rows)]))
    run = invoke(capsys, "outlook", path, "--target", "sales", "--json")
    forecast = {row["period"]: row["forecast"] for row in json.loads(run.out)["forecast"]}
    assert forecast == pytest.approx(dict(zip(["2022-07", "2022-08", "2022-09"], demand[30:], strict=True)))
    assert run.err == ""


@pytest.mark.parametrize(
    ("flags", "output"), [([], "surprise(log a\\x1b[2J{0}) ="), (["--published"], "  a\\x1b[2J{0} =")]
)
def test_the_text_has_every_part_and_no_control_characters(capsys, file, flags, output):
    run = invoke(capsys, "outlook", file(SHORT.replace("demand_gwh", "a\x1b[2J{0}")), *flags)
    for part in ("1995Q3", "MAPE", "baseline", "Drivers kept", "z1_", output):
        assert part in run.out


@pytest.mark.parametrize(
    ("spellings", "label"),
    [
        ("2024Q3|2024-q3|2024 Q3|Q3 2024|Q3-2024|3Q2024|2024 3Q|2024. 3/4|2024년 3분기", "2024Q3"),
        (
            "2024-09|2024/9|202409|2024M09|09/2024|2024-09-30|2024-09-01 00:00:00|Sept 2024|2024 Sep|Sep-24|2024년 9월",
            "2024-09",
        ),
    ],
)
def test_period_spellings(file, spellings, label):
    for spelling in spellings.split("|"):
        assert read_periods(file(f"period,y\n{spelling},1")).label(0) == label


@pytest.mark.parametrize("dates", ["1/3/2024 1/4/2024", "3/1/2024 4/1/2024", "31.03.2024 30.04.2024"])
def test_the_column_shows_whether_day_or_month_comes_first(file, dates):
    assert read_periods(file("date,y\n" + "".join(f"{date},1\n" for date in dates.split()))).label(1) == "2024-04"


def test_dates_three_months_apart_are_quarters(file):
    table = read_periods(file('\ufeffdate,y,\n2023-12-31,"1,200.0",\n\n2024-03-31,1300,\n'))
    assert (table.label(0), table.label(1), table.history.demand.tolist()) == ("2023Q4", "2024Q1", [1200, 1300])


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("", [], "needs a header"),
        (SHORT[: SHORT.index("1994Q1")], [], "12 periods have demand and 17 are needed"),
        (SHORT.replace("1991Q1", "1990Q4"), [], "1991Q1 is missing"),
        (SHORT.replace("1991Q1", "1991Q2"), [], "1991Q2 appears more than once"),
        (SHORT.replace("1991Q2", "1991-04"), [], "mix quarters and months"),
        (SHORT.replace("1991Q2", "spring 1991"), [], "not a quarter or a month"),
        (SHORT.replace("25387", ""), [], "'demand_gwh' is empty in 1991Q2"),
        (SHORT.replace("25387", "0"), [], "above zero"),
        (SHORT.replace("25387", "25,387"), [], "more cells"),
        (SHORT.replace("63.6", "inf"), [], "line 2: 'inf' in 'gdp'"),
        (SHORT.replace("63.6", '"63,6"'), [], "line 2: '63,6' in 'gdp'"),
        (SHORT.replace("oil", "gdp"), [], "different names"),
        (SHORT + "1995Q3,,94.4", [], "'exports' is empty in 1995Q3"),
        (SHORT, ["--target", "load"], "no column 'load'"),
        ("q,y,x\n" + "".join(f"{2000 + at // 4}Q{at % 4 + 1},5,1\n" for at in range(20)), ["--published"], "singular"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_mistake_gets_one_line(capsys, file, text, flags, message):
    run = invoke(capsys, "outlook", file(text), *flags)
    assert (run.code, run.out, run.err.count("\n")) == (1, "", 1)
    assert message in run.err


def test_a_table_saved_by_a_spreadsheet_reads_the_same(file, tmp_path):
    saved = tmp_path / "saved.txt"
    rows = SHORT.replace(",", ";").replace(".", ",")
    saved.write_text(f"전력 수요\n\n{rows}\nSource: a yearbook\n", encoding="cp949")
    plain, other = read_periods(file(SHORT)), read_periods(saved)
    assert (other.target, other.drivers, other.start) == (plain.target, plain.drivers, plain.start)
    assert other.history.drivers.tolist() == plain.history.drivers.tolist()
