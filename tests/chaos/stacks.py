"""Where a stalled worker is waiting. Each writes that to `stacks-PID.txt`, beside the log."""

import asyncio
import faulthandler
import os
import signal
import time

SIGNAL = signal.SIGUSR2
WRITING_SECONDS = 1


def ask(workers):
    for pid in workers:
        os.kill(pid, SIGNAL)
    time.sleep(WRITING_SECONDS)


def write_on_signal(directory):
    def write(*_):
        with (directory / f"stacks-{os.getpid()}.txt").open("w") as file:
            faulthandler.dump_traceback(file)
            for task in asyncio.all_tasks():
                print("\nTask", *_awaits(task.get_coro()), sep="\n  ", file=file)

    signal.signal(SIGNAL, write)


def _awaits(coroutine):
    """A task's own stack ends at its first `await`."""
    while frame := getattr(coroutine, "cr_frame", None):
        yield f"{frame.f_code.co_filename}:{frame.f_lineno} in {frame.f_code.co_name}"
        coroutine = coroutine.cr_await
