import warnings

import pytest


@pytest.fixture(autouse=True)
def _no_unexpected_warnings():
    """Clean data gives none, and pandas has nothing to say of how it is used."""
    with warnings.catch_warnings():
        for category in (UserWarning, FutureWarning, DeprecationWarning):
            warnings.simplefilter("error", category)
        yield
