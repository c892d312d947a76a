"""The ways in which a fetch can fail, told apart by what to do next."""

from stream_app.errors import LoadstreamError


class WeatherFetchError(LoadstreamError):
    """Weather that could not be fetched."""


class OutageError(WeatherFetchError):
    """No usable answer came. Trying again soon may work."""


class LimitError(WeatherFetchError):
    """No more calls are allowed before `until`, in epoch seconds."""

    def __init__(self, message: str, until: float = 0.0) -> None:
        super().__init__(message)
        self.until = until


class AccessError(WeatherFetchError):
    """The key or the address is wrong, so every request will fail until the user acts."""


class NoEndpointError(AccessError):
    """The plan or the server lacks this endpoint. Others may work."""


class BadRequestError(WeatherFetchError):
    """The server has nothing for one of these places, or for these days."""
