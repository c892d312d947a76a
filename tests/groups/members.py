"""Made-up members whose errors are known, so that a group can be tested without any model."""

import json

import numpy as np

from stream_app.config.settings import load_settings
from stream_app.groups.contributions import Contribution, NewLoads
from stream_app.groups.group import Group
from stream_app.groups.messages import Total
from stream_app.messages.outgoing import Alert
from stream_app.meter.forecast import packed
from tests.worker.series import START

# Long after all their hours, as in a replay.
NOW = START.timestamp() + 10**8


def at(hour):
    return int(START.timestamp()) + 3600 * hour


def forecast(meter, hour, mean=100.0, spread=10.0, *, status="ok", unit="kW", timezone="UTC", is_published=True):
    rows = np.column_stack([np.broadcast_to(each, 48) for each in (mean, spread, np.nan)])
    about = status, (), unit, timezone, 60, 1, 7 * 86_400
    return Contribution(meter, "next-day", at(hour), *about, packed(rows), b"", packed(rows[:, 0]), is_published)


def load(meter, hour, value):
    return NewLoads(meter, "UTC", [(60, at(hour), value)])


def settings_for(*members, **others):
    return load_settings({"groups": {"total": list(members)}, **others}, environment={})


class Desk:
    """Drives a group as the worker does, and keeps what it publishes."""

    def __init__(self, *members, **settings):
        self.settings = settings_for(*members, **settings)
        self.group, self.now = Group("total", self.settings), NOW
        self.days, self.hours, self.alerts, self.loads = [], [], [], {}

    def tell(self, *news, wait=0.0):
        """Return the next-day messages that follow within `wait` seconds."""
        for each in news:
            self.group.take(each, self.now)
        self.now, known = self.now + wait, len(self.days)
        for output in self.group.issue(self.now, heard_until=self.now):
            if isinstance(output, Total):
                hour, day = (json.loads(text) for _, text in output.published())
                self.hours.append(hour)
                self.days.append(day)
            elif isinstance(output, Alert):
                self.alerts.append(output)
            else:
                self.loads |= {(start - at(0)) // 3600: total for _, start, total in output.loads}
        return self.days[known:]

    def kinds(self):
        return [alert.kind for alert in self.alerts]


def summary(days):
    return [(day["hours"][0]["mean"], day["members"], day["late_members"]) for day in days]
