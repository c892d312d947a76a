"""Notice several sources that send under one meter's name, and overwrite each other.

A correction overwrites too, but it comes once, and mostly for older stamps. So what counts is a different value for one
of the very newest stamps, again and again.
"""

import msgspec

from stream_app.meter.hourly import Sampling

# A stamp this close to the newest is one of the newest, since sources are not quite in step.
NEWEST_SECONDS = 600
# This many conflicts are an episode, which ends after this many intervals without one.
EPISODE_CONFLICTS, QUIET_INTERVALS = 3, 12


class Conflicts(msgspec.Struct, omit_defaults=True, gc=False):
    """The conflicts of the present episode, and the newest stamp at the last of them."""

    count: int = 0
    newest: int = 0

    def note(self, begin: int, newest: int, sampling: Sampling) -> bool:
        """Count a sample that replaces a different one. True if that begins an episode."""
        if newest - begin > NEWEST_SECONDS or (begin < newest == self.newest):
            return False
        if newest - self.newest > max(QUIET_INTERVALS * sampling.interval, sampling.hold):
            self.count = 0
        self.count, self.newest = self.count + 1, newest
        return self.count == EPISODE_CONFLICTS
