"""The entry point. A subcommand's module is imported only when it runs, which keeps `--help` quick."""

import contextlib
import errno
import gc
import importlib
import os
import sys
from types import ModuleType

import click

from stream_app.cli.interrupts import INTERRUPTED, ending_at_ctrl_c
from stream_app.cli.stop_signals import stop_signals
from stream_app.errors import LoadstreamError

COMMANDS = {
    "demo": "Run the embedded service on a file or on simulated meters.",
    "run": "Run the service, embedded or on Kafka and Redis.",
    "replay": "Send a file's readings to a running service.",
    "simulate": "Send simulated meters to a running service, in real time.",
    "watch": "Follow forecasts in the terminal.",
    "forecast": "Learn from a file and print the coming forecasts.",
    "backtest": "Score the forecasts that would have been published for a file.",
    "convert": "Print a file as hourly timestamp,meter,load.",
    "outlook": "Forecast a quarterly or monthly table from its drivers, by GMDH.",
    "meters": "List, show, adjust, reset, remove, export and import stored meters.",
    "warmup": "Compile the models ahead of their first use.",
}
# For these, a signal is the ordinary way to end, however early it comes.
SERVICES = ("run", "demo")


class LazyGroup(click.Group):
    """Finds each subcommand as `command` in the module of its name."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = _imported(f"stream_app.cli.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


def _imported(name: str) -> ModuleType:
    """What imports create stays for good, so the garbage collector need not search it, then or later."""
    if name not in sys.modules:
        gc.disable()
        try:
            with ending_at_ctrl_c():
                importlib.import_module(name)
            gc.freeze()
        finally:
            gc.enable()
    return sys.modules[name]


@click.group(cls=LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(package_name="loadstream")
def loadstream() -> None:
    """Rolling next-hour and next-day forecasts of electricity load."""


def main() -> None:
    """Run a command, and report a mistake in one line."""
    # The matrices are small: BLAS threads only get in the way, and would make results depend on the core count.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        with stop_signals() if len(sys.argv) > 1 and sys.argv[1] in SERVICES else contextlib.nullcontext():
            code = loadstream.main(prog_name="loadstream", standalone_mode=False)
        sys.stdout.flush()
        sys.exit(code)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.ClickException as error:
        context = getattr(error, "ctx", None)
        _fail(error.format_message() + (f" See `{context.command_path} --help`." if context else ""), error.exit_code)
    except LoadstreamError as error:
        _fail(str(error), 1)
    except click.Abort:
        sys.exit(INTERRUPTED)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EPIPE):
            raise
        # What is left in the buffer would fail again as Python ends.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        _fail(f"cannot write {error.filename or 'the output'}: {error.strerror}", 1)


def _fail(message: str, code: int) -> None:
    click.echo(f"loadstream: {' '.join(message.splitlines())}", err=True)
    sys.exit(code)
