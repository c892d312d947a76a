"""What the process that `forking.py` forks from does first. Importing this module does it."""

import gc

from stream_app.cli import run  # noqa: F401
from stream_app.config.meter import MeterSettings
from tests.worker.series import series, stepped

for profile in ("full", "light"):
    stepped(series("warm", range(400), temperature=10), MeterSettings(profile=profile))
# As the command does after its imports.
gc.freeze()
