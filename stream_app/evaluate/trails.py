"""Groups of recorded meters: each member leaves a trail of what it would have told, and the group goes through them."""

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from operator import itemgetter

from models.periods import HOURS_PER_WEEK
from stream_app.config.meter import MeterSettings
from stream_app.config.settings import Settings
from stream_app.errors import SettingsError
from stream_app.evaluate.last_forecasts import LastForecasts
from stream_app.groups.contributions import Contribution, MemberNews, NewLoads, contribution_of
from stream_app.groups.group import LULL_SECONDS, Group, Output
from stream_app.groups.messages import Total
from stream_app.messages.outgoing import Alert
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.meter.meter import Meter
from stream_app.meter.products import Product

# A group's quantiles are learned over this long before its first total that counts.
LEARNING_SECONDS = 12 * HOURS_PER_WEEK * SECONDS_PER_HOUR

# News, each with the time from which it was known.
Trail = list[tuple[float, MemberNews]]


class TrailKeeper:
    """Give it each of a meter's forecasts as it is issued. It keeps those from `since` on."""

    def __init__(self, meter: Meter, since: float) -> None:
        self._meter, self._since = meter, since
        self.trail: Trail = []
        meter.new_loads = {}

    def note(self, product: Product) -> None:
        meter = self._meter
        self.note_loads(product.issued_at)
        if product.issued_at >= self._since:
            self.trail.append((product.issued_at, contribution_of(meter.id, meter.settings, product)))

    def note_loads(self, known_at: float) -> None:
        meter = self._meter
        if meter.new_loads and known_at >= self._since:
            loads = [(minutes, start, load) for (minutes, start), load in meter.new_loads.items()]
            self.trail.append((known_at, NewLoads(meter.id, meter.settings.timezone, loads)))
        meter.new_loads = {}


def members_of(settings: Settings, meters: Sequence[str]) -> dict[str, list[str]]:
    """Each group's members among some meters. Raises `SettingsError` for a group that cannot be made of them."""
    settings.check_groups(meters)
    members = {name: list(filter(group.periods_of, meters)) for name, group in settings.groups.items()}
    for name, own in members.items():
        if not own:
            raise SettingsError(f"group {name!r} matches none of the meters, such as {meters[0]!r}; check its members")
    return members


def run_group(name: str, settings: Settings, trails: Iterable[Trail]) -> Iterator[Output]:
    """What the service would have published, had each member's news come on time."""
    group = Group(name, settings)
    in_order = heapq.merge(*(sorted(trail, key=itemgetter(0)) for trail in trails), key=itemgetter(0))
    for known_at, news in itertools.groupby(in_order, itemgetter(0)):
        for _, each in news:
            group.take(each, known_at)
        for output in group.issue(known_at + 2 * LULL_SECONDS, heard_until=math.inf):
            if isinstance(output, Alert) and output.kind == "group-failure":
                raise SettingsError(group.watch.failure)
            yield output


def ending_in(trail: Trail, meter: str, settings: MeterSettings, products: Iterable[Product]) -> Trail:
    """A member's trail, with the forecasts that are shown for it in place of those of the same issue."""
    last = {each.kind: each for each in (contribution_of(meter, settings, product) for product in products)}

    def is_replaced(news: MemberNews) -> bool:
        return isinstance(news, Contribution) and news.kind in last and news.issued_at >= last[news.kind].issued_at

    return [each for each in trail if not is_replaced(each[1])] + [(each.issued_at, each) for each in last.values()]


def last_totals(name: str, settings: Settings, trails: Mapping[str, Trail]) -> tuple[LastForecasts, list[Alert]]:
    """A group's forecasts from the end of its members' readings, with the alerts that bear on them."""
    end = max((known_at for trail in trails.values() for known_at, _ in trail), default=0)
    # A member that ended long ago keeps its last forecasts, so that its leaving is told.
    recent = [
        [each for each in trail if each[0] >= min(end - LEARNING_SECONDS, trail[-1][0])] for trail in trails.values()
    ]
    totals: dict[str, Total] = {}
    alerts: dict[str, Alert] = {}
    for output in run_group(name, settings, recent):
        if isinstance(output, Total):
            totals[output.kind] = output
        elif isinstance(output, Alert):
            alerts[output.kind] = output
    if "next-day" not in totals:
        raise SettingsError(f"group {name!r} has no member with a forecast; check the readings, and any dates")
    last = totals["next-day"]
    holds = {"late-member": last.late_members, "missing-member": "missing-member" in last.warnings, "member-left": True}
    current = [each for each in totals.values() if each.issued_at >= last.issued_at]
    messages = [message for total in current for message in total.messages()]
    return LastForecasts.among(messages), [each for kind, each in alerts.items() if holds.get(kind)]
