"""`make chaos`: seeded random faults against real workers, Kafka and Valkey, and then the verifier."""

import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path
from random import Random

import click

from deploy.local.kafka import Kafka
from tests.chaos.faults import WEIGHTS, inflict
from tests.chaos.rig import Rig, open_nursery


@click.command()
@click.option("--faults", default=200, show_default=True)
@click.option("--seed", default=1, show_default=True, help="Decides the faults and their order, but not the timing.")
def chaos(faults, seed):
    """Exits with 0 if nothing was lost or applied twice, and the workers never stalled."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    directory, random, began = Path(tempfile.mkdtemp(prefix="loadstream-chaos-")), Random(seed), time.monotonic()
    click.echo(f"Seed {seed}. Logs are in {directory}, and stay there if the run fails.")
    with open_nursery() as nursery, Kafka(directory / "kafka") as kafka, Rig(kafka, nursery, directory) as rig:
        for number, fault in enumerate(random.choices(list(WEIGHTS), list(WEIGHTS.values()), k=faults), 1):
            click.echo(f"{number:4} {fault.__name__:22}", nl=False)
            started = time.monotonic()
            chosen = inflict(rig, random, fault)
            click.echo(f"{chosen or '':14}{time.monotonic() - started:5.1f} s")
        passed, report = rig.verify()
    click.echo(f"{faults} faults in {time.monotonic() - began:.0f} s, with no stall\n{report}", nl=False)
    if passed:
        shutil.rmtree(directory)
    sys.exit(not passed)


if __name__ == "__main__":
    chaos()
