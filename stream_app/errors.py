"""Errors that users are meant to read. Each message names the cause and, where there is one, the cure."""


class LoadstreamError(Exception):
    """A mistake or a fault that a command reports in one line."""


class InvalidInputError(LoadstreamError):
    """A message, reading or file that cannot be used."""


class SettingsError(LoadstreamError):
    """A flag, variable or configuration file that cannot be used."""


class StateError(LoadstreamError):
    """Stored state that cannot be opened."""
