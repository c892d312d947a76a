"""The processes that share a file's meters end with their parent, quietly."""

import os
import signal
import subprocess
import sys

import pytest

from tests.running import ROOT

# Each worker says who it is, and is then busy for longer than any test may take.
# It does so in one write, since two workers' prints can run into each other.
SCRIPT = """
import os, time

def job(rows, settings):
    os.write(1, f"{os.getpid()}\\n".encode())
    time.sleep(1000)

if __name__ == "__main__":
    import numpy as np
    from stream_app.cli.fleet import PARALLEL_ROWS, for_each_meter
    from stream_app.config.settings import Settings
    from stream_app.errors import LoadstreamError
    from stream_app.files.table import ReadingTable

    os.sched_getaffinity, os.cpu_count = lambda _: {0, 1}, lambda: 2
    rows = np.arange(PARALLEL_ROWS, dtype=np.int32)
    try:
        list(for_each_meter(job, ReadingTable(["a", "b", "c"], rows % 3, rows, rows), Settings()))
    except LoadstreamError as error:
        raise SystemExit(str(error))
"""
ENDINGS = {
    "Ctrl-C": (lambda parent, _: os.killpg(parent, signal.SIGINT), 130, ""),
    "a killed parent": (lambda parent, _: os.kill(parent, signal.SIGKILL), -signal.SIGKILL, ""),
    "a killed worker": (
        lambda _, worker: os.kill(worker, signal.SIGKILL),
        1,
        "a worker process ended before its meter was done; is memory short?\n",
    ),
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_nothing_is_left_running(tmp_path, ending):
    end, code, said = ENDINGS[ending]
    (script := tmp_path / "busy.py").write_text(SCRIPT)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, script], cwd=ROOT, start_new_session=True, **pipes) as process:
        try:
            end(process.pid, int(process.stdout.readline()))
            # The workers hold the pipes too, so these close only when all have gone.
            _, errors = process.communicate(timeout=60)
        except BaseException:
            os.killpg(process.pid, signal.SIGKILL)
            raise
    assert (process.returncode, errors) == (code, said)
