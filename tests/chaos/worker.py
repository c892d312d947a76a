"""A worker of the chaos run: `loadstream run`, with the probes in it."""

from tests.chaos import probes, stacks
from tests.forking import loadstream


def work(flags, tripwires, mistake):
    stacks.write_on_signal(tripwires.parent)
    probes.keep_tally()
    probes.shorten_weather_lease()
    probes.lay_tripwires(tripwires)
    if mistake:
        probes.MISTAKES[mistake]()
    loadstream("run", *map(str, flags))
