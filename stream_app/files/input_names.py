"""What a heading says of the weather: which input it is, whether it is a forecast, and in which unit."""

import re
from functools import lru_cache
from typing import NamedTuple

from stream_app.files import vocabulary
from stream_app.files.plain_text import plain
from stream_app.files.units import unit_in_heading
from stream_app.files.vocabulary import has_word, words_of


class WeatherUnit(NamedTuple):
    name: str
    # What turns it into the input's own unit.
    factor: float
    # Whether it is the energy of an interval, so that the factor holds only for an hour.
    is_energy: bool = False


_PER_M2 = r" ?(?:[/_ ]|per)? ?(?:m\^?-?2|m⁻2|m−2|qm|sqm)"
# By input: each unit's spellings, in lower case. The first that fits counts.
UNITS = {
    "irradiance": {
        f"kwh{_PER_M2}": WeatherUnit("kWh/m²", 1000, True),
        f"wh{_PER_M2}": WeatherUnit("Wh/m²", 1, True),
        f"kw{_PER_M2}": WeatherUnit("kW/m²", 1000),
        f"w(?:atts?)?{_PER_M2}": WeatherUnit("W/m²", 1),
        f"mj{_PER_M2}": WeatherUnit("MJ/m²", 1e6 / 3600, True),
        f"kj{_PER_M2}": WeatherUnit("kJ/m²", 1e3 / 3600, True),
        f"j{_PER_M2}": WeatherUnit("J/m²", 1 / 3600, True),
        r"j[/_ ]?cm\^?-?2": WeatherUnit("J/cm²", 1e4 / 3600, True),
    },
    "wind": {
        r"km[/_ ]?(?:hr?|u)|kmph|kph": WeatherUnit("km/h", 1 / 3.6),
        r"mph|mi/h|miles[/_ ](?:per[_ ])?h(?:ou)?r?": WeatherUnit("mph", 0.44704),
        r"kn|kts?|knots?|knoten": WeatherUnit("kn", 1852 / 3600),
        r"m[/_ ]?s(?:ec)?(?:-1)?|mps": WeatherUnit("m/s", 1),
    },
    "humidity": {r"%|pct|percent": WeatherUnit("%", 1)},
}
# The names of each input, in lower case and with `_` between words.
_NAMES = {
    "irradiance": (
        r"irradian(?:ce|cia|za)|irradiation|insolation|ssrd|swgdn|allsky_sfc_sw_dwn|pyranometer"
        r"|(?:solar|global|short_?wave)_?rad(?:iation)?|global_horizontal"
        r"|(?:global|sonnen|solar)(?:ein)?strahlung|einstrahlung|straling|rayonnement|radiaci[oó]n"
        r"|일사량?|(?:全天)?日射量?"
    ),
    "wind": (
        r"wind_?(?:speed|spd|velocity|geschwindigkeit|snelheid)|wspd|wnd_?spd|ws_?(?:10|50|100)_?m"
        r"|vitesse_(?:du_)?vent|velocidad_(?:del_)?viento|풍속|風速|风速"
    ),
    "humidity": (
        r"(?:rel(?:ative)?)?humidity|rhum|rel_?hum|(?:luft)?feuchte|(?:luft)?feuchtigkeit|(?:lucht)?vochtigheid"
        r"|humidité|humedad|umidità|(?:상대)?습도|(?:相対|相对)?湿度"
    ),
}
# These could be part of a meter's name, so they count only beside a height and words such as `mean`.
_SHORT_NAMES = {"ghi": "irradiance", "radiation": "irradiance", "rh": "humidity", "wind": "wind"}
_PLAIN_WORDS = re.compile(
    r"\d+m?|m2|[wk]?wm2?|w|avg|average|mean|total|low|mid|high|actual|observed|measured|out(?:door|side)?|pct"
)
# With one of these words, a column is weather of another kind than the input.
_OTHER_KINDS = frozenset(
    {"direct", "diffuse", "dni", "dhi", "beam", "normal", "clear", "clearsky", "terrestrial", "extraterrestrial"}
    | {"toa", "uv", "net", "longwave", "thermal", "gust", "gusts", "direction", "dir", "bearing", "deg", "chill"}
    | {"u", "v", "specific", "absolute", "soil", "indoor", "inside", "room", "max", "min", "std", "flag", "quality"}
)
# A heading of these alone is weather that no input takes.
_OTHER_WEATHER = frozenset(
    {"dni", "dhi", "gust", "gusts", "cloud", "clouds", "cloudcover", "sunshine", "snow", "snowfall", "visibility"}
    | {"cover", "depth", "wind", "speed", "direction", "dir", "bearing", "deg", "chill"}
    | {"direct", "diffuse", "normal", "radiation", "ghi", "clearsky", "hours"}
    | {"winddirection", "winddir", "windgust", "windrichtung", "wdir"}
)
_FORECAST_WORDS = frozenset(
    {"forecast", "forecasted", "fc", "fcst", "predicted", "prediction", "prognose", "vorhersage", "prévision"}
    | {"verwachting", "예보", "予報"}
)
# With one of these, a column is what the sun or the wind generates, or a load.
_POWER_WORDS = vocabulary.LOAD | vocabulary.EXPORT | {"gen", "output", "farm", "onshore", "offshore", "capacity"}
# Beside a column with one of these, one that says no more than `wind` is a source of power too.
SOURCES = frozenset(
    {"solar", "pv", "hydro", "nuclear", "coal", "gas", "ccgt", "biomass", "lignite", "generation", "renewables"}
)


class Named(NamedTuple):
    input: str
    # False for a heading such as `Wind`, which may as well be a wind farm or a zone.
    is_clear: bool


def key_of(name: str) -> str:
    """`Spot price (EUR/MWh)` and `SpotPrice` as `spot_price`."""
    name = re.sub(r"\(.*?\)|\[.*?\]", " ", plain(name))
    return "_".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).casefold()))


def is_forecast(heading: str) -> bool:
    """Open-Meteo calls the forecast of the day before `previous_day1`."""
    return has_word(heading, _FORECAST_WORDS) or "previous_day" in heading


def unit_in(text: str, input: str) -> WeatherUnit | None:
    text = plain(text).casefold().replace("²", "2")
    spellings = UNITS.get(input, {}).items()
    return next((unit for each, unit in spellings if re.search(rf"(?<![a-z])(?:{each})(?![a-z])", text)), None)


@lru_cache(4096)
def weather_named(heading: str) -> Named | None:
    """Irradiance, wind or humidity, if the heading speaks of one."""
    named = _spoken_of(heading)
    return None if words_of(re.sub("km/u", "", heading)) & _OTHER_KINDS else named


def is_about_weather(heading: str) -> bool:
    """Also weather that no input takes, such as gusts or clouds."""
    named = _spoken_of(heading)
    if named:
        return named.is_clear
    words = _telling_words(heading)
    return bool(words) and words <= _OTHER_WEATHER and not _is_of_power(heading)


def _telling_words(heading: str) -> set[str]:
    return {word for word in key_of(heading).split("_") if not _PLAIN_WORDS.fullmatch(word)} - _FORECAST_WORDS


def _is_of_power(heading: str) -> bool:
    return bool(unit_in_heading(heading)) or has_word(heading, _POWER_WORDS)


def _spoken_of(heading: str) -> Named | None:
    if unit_in(heading, "irradiance"):
        return None if has_word(heading, vocabulary.LOAD - {"energy"}) else Named("irradiance", True)
    if _is_of_power(heading):
        return None
    key = key_of(heading)
    for input, names in _NAMES.items():
        if re.search(rf"(?<![^_\d])(?:{names})(?![^_\d])", key):
            return Named(input, True)
    words = _telling_words(heading)
    if words & {"wind", "ws", "vent", "viento"} and unit_in(heading, "wind"):
        return Named("wind", True)
    if len(words) == 1 and (input := _SHORT_NAMES.get(words.pop(), "")):
        # `Wind 2` is a second farm, and `wind_10m` a speed.
        return Named(input, input != "wind" or re.search(r"\dm", key) is not None)
    return None
