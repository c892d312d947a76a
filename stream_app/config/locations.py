"""The cells that weather is fetched for, and the check of the server that it is fetched from."""

from typing import NamedTuple
from urllib.parse import urlsplit

NO_LOCATION = "weather can only be fetched for a location; give --location LATITUDE,LONGITUDE, such as 51.5,-0.13"


class Cell(NamedTuple):
    """A location to a tenth of a degree: at most 11 km, which is about the grid of the provider's archive.

    The meters in one cell share their weather, and the provider learns of no location more exactly than this.
    """

    latitude: float
    longitude: float

    @classmethod
    def around(cls, latitude: float, longitude: float) -> "Cell":
        # Adding zero turns -0.0 into 0.0, so that a cell has one name.
        return cls(round(latitude, 1) + 0.0, round(longitude, 1) + 0.0)

    def __str__(self) -> str:
        return f"{self.latitude:.1f},{self.longitude:.1f}"


def check_weather_url(url: str) -> None:
    """Raise `ValueError` unless it is a plain address. The error does not repeat it, since it may hold a secret."""
    try:
        parts = urlsplit(url)
        is_address = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        is_address = False
    if not is_address or not url.isprintable() or " " in url:
        raise ValueError("the weather URL is written like http://HOST:PORT or https://HOST/PATH")
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise ValueError("the weather URL takes no user, password or query; a key goes in LOADSTREAM_WEATHER_KEY")
