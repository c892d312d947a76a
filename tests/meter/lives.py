"""A meter's readings in order, and a messy way of getting to the same ones."""

import numpy as np
from msgspec.structs import replace

from tests.meter.feeding import sampled
from tests.models.driving import city

PAST_HOURS, LIVE_HOURS = 4 * 168, 96
FEEDS = [{}, {"interval": "15m"}, {"interval": "30m", "quantity": "energy"}]


def life(seed, meter="m"):
    """The settings, the past in order, the same past as messy messages, and the readings that follow either."""
    random, settings = np.random.default_rng(seed), FEEDS[seed % len(FEEDS)]
    minutes = int(settings.get("interval", "60m")[:-1])
    per_hour, hours = 60 // minutes, PAST_HOURS + LIVE_HOURS
    temperatures = np.repeat(city(hours, seed + 1, noise=0.05) / 9, per_hour).round(1)
    power = np.repeat(city(hours, seed), per_hour) - temperatures + random.normal(0, 0.5, hours * per_hour)
    values = (power / per_hour if "quantity" in settings else power).round(2)
    pairs = zip(sampled(values, minutes), temperatures.tolist(), strict=True)
    readings = [replace(each, meter=meter, temperature=temperature) for each, temperature in pairs]
    past, live = readings[: PAST_HOURS * per_hour], readings[PAST_HOURS * per_hour :]

    cuts = np.sort(random.choice(np.arange(1, len(past)), 11, replace=False))
    pieces = [past[start:stop] for start, stop in zip([0, *cuts], [*cuts, len(past)], strict=True)]
    messages = [_in_some_order(piece, random) for piece in pieces]
    corrections = []
    for number in random.choice(len(pieces), 4, replace=False):
        messages[number] = _spoiled(messages[number], random)
        # Whole hours are sent again, since the others' samples may be gone.
        first, last = (past.index(pieces[number][end]) // per_hour for end in (0, -1))
        corrections.append(past[first * per_hour : (last + 1) * per_hour])
    messages = [messages[number] for number in random.permutation(len(messages))]
    messages += [_in_some_order(each, random) for each in corrections]
    messages = [[replace(each, history=True) for each in it] if random.random() < 0.5 else it for it in messages]
    return settings, past, messages, live


def _in_some_order(readings, random):
    return [readings, readings[::-1], [readings[i] for i in random.permutation(len(readings))]][random.integers(3)]


def _spoiled(readings, random):
    factor = random.choice([0, 0.001, 2, 1000])
    spoilers = [
        lambda each: replace(each, load=float(each.load * factor)),
        lambda each: replace(each, quality="bad"),
        lambda each: replace(each, load=-9999.0),
        lambda each: replace(each, temperature=None),
        lambda each: replace(each, temperature=-9999.0),
    ]
    return list(map(spoilers[random.integers(len(spoilers))], readings))
