"""The weather and a meter's own inputs, as columns of a file."""

import numpy as np
import pytest

from stream_app.config.settings import load_settings
from stream_app.errors import InvalidInputError
from stream_app.files.coming_weather import hours_for, read_coming_weather
from stream_app.files.reader import read_readings
from tests.cli.invoking import invoke
from tests.files.reading import lines, read, stamped


def inputs(table):
    """Each column's values, with None for a missing one."""
    return {
        name: [None if np.isnan(value) else round(value, 3) for value in values.tolist()]
        for name, values in table.inputs.items()
    }


@pytest.mark.parametrize(
    ("heading", "cell", "name", "value"),
    [
        ("irradiance", "500", "irradiance", 500),
        ("GHI", "500", "irradiance", 500),
        ("Global radiation (W/m²)", "500", "irradiance", 500),
        ("solarradiation", "500", "irradiance", 500),
        ("Solar [kW/m2]", "0.5", "irradiance", 500),
        ("shortwave_radiation (W/m²)", "500", "irradiance", 500),
        ("Globalstrahlung J/cm²", "180", "irradiance", 500),
        ("일사(MJ/m2)", "1.8", "irradiance", 500),
        ("ALLSKY_SFC_SW_DWN", "500", "irradiance", 500),
        ("GHI forecast", "500", "irradiance_forecast", 500),
        ("wind", "5", "wind", 5),
        ("Wind", "18 km/h", "wind", 5),
        ("wind_speed_10m (km/h)", "18", "wind", 5),
        ("WindSpeed_mph", "10", "wind", 4.47),
        ("Wind (knots)", "10", "wind", 5.144),
        ("Windgeschwindigkeit [m/s]", "5", "wind", 5),
        ("wind_speed_100m_previous_day1", "5", "wind_forecast", 5),
        ("relative_humidity_2m (%)", "60", "humidity", 60),
        ("RH", "60 %", "humidity", 60),
        ("Humidity", "0.6", "humidity", 60),
        ("humidity", "102", "humidity", 100),
        ("humidity_forecast", "60", "humidity_forecast", 60),
    ],
)
def test_weather_under_the_names_and_units_of_exports(tmp_path, heading, cell, name, value):
    table = read(tmp_path, stamped(f"time,load,{heading}", [f"7,{cell}", f"8,{cell}"]))
    assert (table.load.tolist(), inputs(table)) == ([7, 8], {name: [value, value]})


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("Wind (MW)", "5"),
        ("wind_generation", "5"),
        ("Wind Onshore", "5"),
        ("wind", "5 MW"),
        ("wind", "1200"),
        ("wind", "-3"),
        ("wind,solar", "5,2"),
        ("solar", "300"),
        ("Radiation Lab,RH Building", "300,40"),
        ("PV power (W)", "300"),
        ("wind_direction_10m,wind_gusts_10m", "20,9"),
        ("direct_radiation,DNI (W/m2),Clearsky GHI", "300,400,500"),
        ("specific_humidity", "0.01"),
    ],
)
def test_generation_and_other_kinds_of_weather_are_no_input(tmp_path, headings, cells):
    table = read(tmp_path, stamped(f"time,load,{headings}", [f"7,{cells}", f"8,{cells}"]))
    assert (table.load.tolist(), inputs(table)) == ([7, 8], {})


@pytest.mark.parametrize("name", ["Wind", "wind", "ghi"])
def test_a_meter_that_is_named_like_the_weather_stays_one_until_a_flag_says_otherwise(tmp_path, capsys, name):
    content, input = stamped(f"time,North,{name}", ["7,3", "8,4"]), "irradiance" if name == "ghi" else "wind"
    table = read(tmp_path, content)
    assert (table.meters, inputs(table)) == (["North", name], {})
    assert f"give --{input}-column '{name}'" in capsys.readouterr().err
    table = read(tmp_path, content, **{f"{input}_column": name})
    assert (table.meters, inputs(table)) == (["North"], {input: [3, 4]})


@pytest.mark.parametrize(
    ("headings", "found"), [("South,Wind,Sunshine West", []), ("South,Wind,irradiance", ["irradiance"])]
)
def test_a_zone_called_wind_is_no_weather_for_the_zone_that_is_picked(tmp_path, headings, found):
    table = read(tmp_path, stamped(f"time,North,{headings}", ["1,2,5,100"] * 2), column="North")
    assert (table.meters, list(table.inputs)) == (["North"], found)


def test_a_wide_files_meters_share_its_weather(tmp_path):
    header = "time,a,b,St Cloud,irradiance,wind,Wind direction,cloud_cover (%)"
    table = read(tmp_path, stamped(header, ["1,2,9,100,5,270,40", "3,4,9,200,6,280,50"]))
    assert table.meters == ["a", "b", "St Cloud"]
    assert inputs(table.only("a")) == inputs(table.only("b")) == {"irradiance": [100, 200], "wind": [5, 6]}


def test_a_zone_or_a_speed_among_meters_is_for_the_user_to_settle(tmp_path):
    content = stamped("time,North,South,Wind,Irradiance", ["1,2,5,100", "3,4,6,200"])
    with pytest.raises(InvalidInputError, match="'Wind' may be a meter or the wind's speed; give --wind-column"):
        read(tmp_path, content)
    assert read(tmp_path, content, wind_column="none").meters == ["North", "South", "Wind"]
    assert list(read(tmp_path, content, wind_column="Wind").inputs) == ["irradiance", "wind"]


def test_flags_name_a_column_give_its_unit_or_leave_it_out(tmp_path):
    content = stamped("time,load,Q,FF,FF_forecast,humidity,humidity_forecast", ["7,300,36,18,50,55"] * 2)
    table = read(tmp_path, content, irradiance_column="Q", wind_column="FF", wind_unit="km/h", humidity_column="none")
    assert inputs(table) == {"irradiance": [300, 300], "wind": [10, 10], "wind_forecast": [5, 5]}
    with pytest.raises(InvalidInputError, match="no column 'G'; --irradiance-column takes one of"):
        read(tmp_path, content, irradiance_column="G")


def test_of_several_winds_the_usual_height_is_taken_and_named(tmp_path, capsys):
    table = read(tmp_path, stamped("time,load,wind_speed_100m,wind_speed_10m", ["7,9,5"] * 2))
    assert inputs(table) == {"wind": [5, 5]}
    assert "the wind is taken from 'wind_speed_10m'; for another, give --wind-column" in capsys.readouterr().err


def test_a_bad_cell_of_weather_is_counted_and_its_load_kept(tmp_path, capsys):
    table = read(tmp_path, stamped("time,load,irradiance", ["1,100", "2,9999", "3,ERR7", "4,-9999", "5,"]))
    assert (table.load.tolist(), inputs(table)) == ([1, 2, 3, 4, 5], {"irradiance": [100, None, None, None, None]})
    told = capsys.readouterr().err
    assert "outside -50 to 1600 W/m², left out: 1 (" in told
    assert "Weather cells that are no number, left out: 1 (" in told


def test_the_weathers_decimal_mark_has_no_say_in_the_loads(tmp_path):
    table = read(tmp_path, lines("time;load;wind", "2024-05-20 00:00;1.5;3,25", "2024-05-20 01:00;2.5;4,125"))
    assert (table.load.tolist(), inputs(table)) == ([1.5, 2.5], {"wind": [3.25, 4.125]})


def test_a_forecast_has_the_unit_of_what_was_observed(tmp_path, capsys):
    content = stamped("time,load,Temp (°F),Temp forecast,wind (km/h),wind_forecast", ["7,41,50,18,36"] * 2)
    expected = {"temperature": 5, "wind": 5, "temperature_forecast": 10, "wind_forecast": 10}
    assert inputs(read(tmp_path, content)) == {name: [value] * 2 for name, value in expected.items()}
    too_warm = read(tmp_path, stamped("time,load,temperature,temperature_forecast", ["7,25,77"] * 2))
    assert list(too_warm.inputs) == ["temperature"]
    assert "'temperature_forecast' is too warm for °C" in capsys.readouterr().err


def test_a_forecast_alone_also_stands_for_what_was_observed(tmp_path):
    table = read(tmp_path, stamped("time,load,temperature_forecast,wind_forecast", ["7,20,3"] * 2))
    assert [(each.temperature, each.inputs) for each in table] == [(20, {"wind": 3})] * 2


def test_own_inputs_are_read_by_name_and_are_no_meters(tmp_path):
    content = stamped("time,a,b,Spot price (EUR/MWh),shifts,shifts_forecast", ["1,2,-5.5,True,1", "3,4,80,False,1"])
    table = read(tmp_path, content, inputs="spot_price,shifts")
    assert table.meters == ["a", "b"]
    assert inputs(table.only("b")) == {"spot_price": [-5.5, 80], "shifts": [1, 0], "shifts_forecast": [1, 1]}
    assert next(iter(table)).inputs == {"spot_price": -5.5, "shifts": 1}


def test_an_own_input_that_is_missing_or_no_number_is_a_mistake(tmp_path):
    with pytest.raises(InvalidInputError, match="has no column for the input 'price' of 'load'"):
        read(tmp_path, stamped("time,load", [1, 2]), inputs="price")
    with pytest.raises(InvalidInputError, match="'early' in 'shift' is not a number"):
        read(tmp_path, stamped("time,load,shift", ["1,early", "2,late"]), inputs="shift")


def test_only_the_meters_that_name_an_input_get_it(tmp_path):
    (tmp_path / "settings.toml").write_text('[meters."b*"]\ninputs = "price"\n')
    (tmp_path / "in.csv").write_text(stamped("time,a,b,price", ["1,2,30", "3,4,40"]))
    table = read_readings([tmp_path / "in.csv"], load_settings({}, tmp_path / "settings.toml", {}))
    assert [inputs(own) for own in table.by_meter()] == [{}, {"price": [30, 40]}]


@pytest.mark.parametrize(("quantity", "loads"), [("power", [1.5]), ("energy", [6]), ("register", [4])])
def test_inputs_are_averaged_whatever_the_loads_are(tmp_path, quantity, loads):
    rows = ["0,10,0,4", "1,10,100,", "2,20,200,", "3,20,500,", "4,0,0,0"]
    table = read(tmp_path, stamped("time,load,temperature,irradiance,wind", rows, minutes=15), quantity=quantity)
    assert (table.load.tolist(), inputs(table)) == (loads, {"temperature": [15], "irradiance": [200], "wind": [4]})


def test_a_sum_of_sunshine_is_not_guessed_at_in_short_rows(tmp_path, capsys):
    assert inputs(read(tmp_path, stamped("time,load,radiation (Wh/m2)", ["1,100"] * 4, minutes=15))) == {}
    assert "is left out of rows that are not an hour long" in capsys.readouterr().err


def test_files_with_different_columns_join_and_a_correction_keeps_its_weather(tmp_path):
    first = stamped("timestamp,meter,load,wind", ["a,1,5", "a,2,6"])
    second = stamped("timestamp,meter,load,humidity", ["a,9,70", "a,3,80"], first=1)
    table = read(tmp_path, first, second)
    assert (table.load.tolist(), inputs(table)) == ([1, 9, 3], {"wind": [5, 6, None], "humidity": [None, 70, 80]})


def test_a_sum_has_the_mean_of_its_series_inputs(tmp_path):
    parts = [stamped("timestamp,meter,load,wind", rows) for rows in (["a,1,4", "a,2,6"], ["b,10,8", "b,20,"])]
    table = read(tmp_path, *parts, sum=True)
    assert (table.load.tolist(), inputs(table)) == ([11, 22], {"wind": [6, 6]})


def test_hours_without_a_load_keep_their_weather_and_the_last_ones_are_not_counted_as_lost(tmp_path, capsys):
    table = read(tmp_path, stamped("time,load,wind", ["1,3", ",4", "2,5", ",6", ",7"]))
    assert (table.load.tolist(), table.observed_hours().inputs["wind"].tolist()) == ([1, 2], [3, 4, 5, 6, 7])
    told = capsys.readouterr().err
    assert "Hours left out for too few readings: 1 (" in told
    assert "after the last load: 2 (" in told


def test_convert_writes_inputs_after_the_temperature_and_reads_them_back(tmp_path, capsys):
    header = "time,price,Wind forecast,RH,Wind speed (km/h),GHI,temp,load"
    (tmp_path / "in.csv").write_text(stamped(header, ["30,18,60,36,500,12,7", "31,,61,,0,13,8"]))
    converted = invoke(capsys, "convert", tmp_path / "in.csv", "--inputs", "price").out
    assert converted == lines(
        "timestamp,meter,load,temperature,irradiance,wind,humidity,price,wind_forecast",
        "2024-05-20T00:00:00+00:00,load,7,12,500,10,60,30,5",
        "2024-05-20T01:00:00+00:00,load,8,13,0,,61,31,",
    )
    (tmp_path / "out.csv").write_text(converted)
    assert invoke(capsys, "convert", tmp_path / "out.csv", "--inputs", "price") == (0, converted, "")


def coming(tmp_path, content, meter="a", **flags):
    (tmp_path / "coming.csv").write_text(content)
    settings = load_settings(flags, environment={})
    hours = hours_for(meter, settings.meter, read_coming_weather(tmp_path / "coming.csv", settings))
    return [(hour.timestamp.hour, hour.values()) for hour in hours]


def test_a_weather_forecast_needs_no_temperature_and_is_averaged_to_hours(tmp_path):
    content = stamped("time,GHI,wind_speed (m/s),price", ["100,4,", "300,6,", "500,,9", "700,,9"], minutes=30)
    assert coming(tmp_path, content, inputs="price", wind_unit="mph") == [
        (0, {"irradiance": 200, "wind": 5}),
        (1, {"irradiance": 600, "price": 9}),
    ]
    with pytest.raises(InvalidInputError, match="has no temperatures or other weather"):
        coming(tmp_path, stamped("time,price", [1, 2]))


@pytest.mark.parametrize("column", ["station", "meter"])
def test_rows_without_a_station_give_the_inputs_that_a_stations_rows_lack(tmp_path, column):
    rows = (f"2024-05-20 00:00,{row}" for row in ("a,5,", "b,6,", ",7,30"))
    content = lines(f"time,{column},temperature,price", *rows)
    assert coming(tmp_path, content, inputs="price") == [(0, {"temperature": 5}), (0, {"price": 30})]
    assert coming(tmp_path, content, "c", inputs="price") == [(0, {"temperature": 7, "price": 30})]
