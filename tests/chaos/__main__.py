"""`make chaos`: seeded random faults against workers, three brokers and a replicated Redis, and then the verifier."""

import shutil
import signal
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from random import Random

import click

from deploy.local.cluster import Cluster
from tests.chaos.faults import WEIGHTS, draw, inflict
from tests.chaos.rig import Rig
from tests.chaos.stores import ReplicatedRedis
from tests.running import clear_settings

KINDS = {fault.__name__: fault for fault in WEIGHTS}


@click.command()
@click.option("--faults", default=200, show_default=True)
@click.option("--seed", default=1, show_default=True, help="Decides the faults and their order, but not the timing.")
@click.option("--only", multiple=True, type=click.Choice(KINDS), help="Draw only this kind. Repeat it for several.")
def chaos(faults, seed, only):
    """Exits with 0 if nothing was lost or applied twice, and the workers never stalled."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    clear_settings()
    directory, random, began = Path(tempfile.mkdtemp(prefix="loadstream-chaos-")), Random(seed), time.monotonic()
    click.echo(f"Seed {seed}. Logs are in {directory}, and stay there if the run fails.")
    drawn, seconds = draw(random, [KINDS[name] for name in only or KINDS], faults), defaultdict(list)
    with Cluster(directory / "kafka") as kafka, Rig(kafka, directory, redis=ReplicatedRedis) as rig:
        for number, fault in enumerate(drawn, 1):
            click.echo(f"{number:4} {fault.__name__:22}", nl=False)
            started = time.monotonic()
            chosen = inflict(rig, random, fault)
            seconds[fault.__name__].append(time.monotonic() - started)
            click.echo(f"{chosen or '':36}{seconds[fault.__name__][-1]:5.1f} s")
        passed, report = rig.verify()
    click.echo(f"\n{'Fault':22}{'Count':>6}{'Mean':>9}{'Longest':>9}")
    for name in filter(seconds.__contains__, KINDS):
        taken = seconds[name]
        click.echo(f"{name:22}{len(taken):6}{sum(taken) / len(taken):7.1f} s{max(taken):7.1f} s")
    click.echo(f"{faults} faults in {time.monotonic() - began:.0f} s, with no stall\n{report}", nl=False)
    if passed:
        shutil.rmtree(directory)
    sys.exit(not passed)


if __name__ == "__main__":
    chaos()
