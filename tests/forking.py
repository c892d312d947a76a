"""Start a process in a fraction of a second, by forking one that has imported the product and loaded its kernels."""

import contextlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

from stream_app.cli.main import main

ROOT = Path(__file__).parent.parent


class Forked:
    """Calls `function(*arguments)` in a new process, whose output goes to `log`. It is handled like a `Popen`.

    The process ends with this one at the latest.
    """

    def __init__(self, function, *arguments, log):
        # The command sets this too, but here NumPy is imported before it runs.
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        multiprocessing.set_forkserver_preload(["tests.preloaded"])
        call = function, arguments, log, dict(os.environ)
        self._process = multiprocessing.get_context("forkserver").Process(target=_become, args=call, daemon=True)
        with contextlib.chdir(ROOT):
            self._process.start()
        self.pid = self._process.pid

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(f"process {self.pid}", timeout)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def loadstream(*arguments):
    """The command, as a function for `Forked`."""
    sys.argv[:] = ["loadstream", *arguments]
    main()


def _become(function, arguments, log, environment):
    output = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    for descriptor in (1, 2):
        os.dup2(output, descriptor)
    os.environ.clear()
    os.environ.update(environment)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    function(*arguments)


def _end_with_parent():
    multiprocessing.parent_process().join()
    os.kill(os.getpid(), signal.SIGKILL)
