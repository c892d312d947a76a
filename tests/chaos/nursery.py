"""A process that has imported the product and loaded its kernels, and forks a process for each line that it reads.

A worker or the verifier then starts in a fraction of a second. All of them end when the nursery's input does.
"""

import json
import os
import signal
import sys
import traceback
from pathlib import Path

from stream_app.cli import run  # noqa: F401
from stream_app.cli.main import main
from tests.chaos import feed, probes, stacks, verifier
from tests.worker.series import series, stepped


def become(role, log, **details):
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    output = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    for descriptor in (1, 2):
        os.dup2(output, descriptor)
    {"worker": work, "verifier": verifier.main}[role](**details)


def work(arguments, tripwires, mistake):
    stacks.write_on_signal(Path(tripwires).parent)
    probes.keep_tally()
    probes.shorten_weather_lease()
    probes.lay_tripwires(Path(tripwires))
    if mistake:
        probes.MISTAKES[mistake]()
    sys.argv[1:] = arguments
    main()


if __name__ == "__main__":
    for settings in map(feed.settings_of, feed.METERS[:2]):
        stepped(series("warm", range(400)), settings)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    for line in sys.stdin:
        if pid := os.fork():
            print(pid, flush=True)
            continue
        try:
            become(**json.loads(line))
        except Exception:
            traceback.print_exc()
        finally:
            sys.stdout.flush()
            os._exit(0)
    os.killpg(0, signal.SIGKILL)
