"""The `jaxhet` command, from its options to its exit code."""

import argparse
import importlib.metadata
import io
import os
import pathlib
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from jaxhet.cli import commands
from jaxhet.cli.commands import Exit, say
from jaxhet.cli.model import METHODS, TAILS, model_names
from jaxhet.core.display import printable
from jaxhet.core.status import SolveError
from jaxhet.runtime.cache import setup

__all__ = ["main"]

_GRACE = 1.0  # seconds in which an interrupted command may tidy up
_EXIT_CODES = "exit codes: 0 done, 2 bad input, 3 the model has no solution, 4 targets not reached, 130 interrupted"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, in float64, and return its exit code."""
    options = build_parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(str(message))
        setup(cache=not options.no_cache)
        if arguments is not None:
            return _run(options)
        threading.Thread(target=_end_after_interrupt, args=[_signals()], daemon=True).start()
        if (code := _run(options)) == Exit.INTERRUPTED:
            os._exit(code)  # Python would wait for the computation that XLA has under way
        return code


def _signals() -> socket.socket:
    """A socket that gets a byte for each signal, even while the main thread is inside XLA."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())
    return reader


def _end_after_interrupt(signals: socket.socket) -> None:
    while signals.recv(1) != bytes([signal.SIGINT]):
        pass
    time.sleep(_GRACE)
    say("Interrupted.")
    os._exit(Exit.INTERRUPTED)


def _run(options: argparse.Namespace) -> int:
    try:
        code = options.run(options)
        sys.stdout.flush()
        return code
    except SolveError as error:
        say(f"{error.status.name}: {error}")
        return Exit.of(error.status)
    except BrokenPipeError:  # as in `jaxhet solve ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.BROKEN_PIPE
    except (ValueError, OSError, ImportError) as error:
        say(str(error))
        return Exit.BAD_INPUT
    except KeyboardInterrupt:
        say("Interrupted.")
        return Exit.INTERRUPTED


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxhet", description="Heterogeneous-agent economies, in JAX.", epilog=_EXIT_CODES)
    parser.add_argument("--version", action="version", version=f"jaxhet {importlib.metadata.version('jaxhet')}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Callable[[argparse.Namespace], Exit], with_model: bool = True) -> argparse.ArgumentParser:
        own = subparsers.add_parser(run.__name__, help=run.__doc__, description=run.__doc__, epilog=_EXIT_CODES)
        own.set_defaults(run=run)
        if with_model:
            own.add_argument("model", metavar="MODEL", help=f"a .toml file, or one of: {', '.join(model_names())}")
            own.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="set a model's keyword")
            own.add_argument("--method", type=str.lower, choices=METHODS, help="in place of the model's own")
            own.add_argument("--tail", type=str.lower, choices=TAILS, help="what to do at the top of the grid")
        own.add_argument("--no-cache", action="store_true", help="neither read nor write the compilation cache")
        return own

    solve, calibrate, sweep = map(command, (commands.solve, commands.calibrate, commands.sweep))
    names: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    for own in (solve, sweep):
        own.add_argument("--moments", **names, metavar="NAME", help="such as gini_assets, top1_assets or K/Y")
        own.add_argument("--derivatives", **names, metavar="NAME", help="parameters to differentiate the results in")
    for own in (solve, calibrate):
        own.add_argument("--json", action="store_true", help="print JSON instead of tables")
        own.add_argument("--plot", type=pathlib.Path, metavar="FILE", help="draw the result, as .png, .pdf or .svg")

    solve.add_argument("--check-grid", action="store_true", help="solve again on a finer grid, and print each error")
    calibrate.add_argument("--targets", required=True, metavar="FILE", help="a table with columns moment and target")
    calibrate.add_argument("--free", **names, metavar="NAME[=LOW:HIGH]", help="parameters to fit, with any bounds")
    calibrate.add_argument("--out", type=pathlib.Path, metavar="FILE", help="write the fitted model as a .toml file")
    sweep.add_argument("--parameters", required=True, metavar="FILE", help="a table with a column for each parameter")
    sweep.add_argument("--out", required=True, type=pathlib.Path, metavar="DIR", help="for results and the checkpoint")
    sweep.add_argument("--chunk-size", type=int, metavar="ROWS", help="rows between checkpoints")
    sweep.add_argument("--devices", type=int, metavar="N", help="on a CPU, solve N rows at a time, one on each core")
    sweep.add_argument("--scheduler", metavar="ADDRESS", help="solve on the Dask cluster at this address")
    for own in (calibrate, sweep):
        own.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the table's decimal mark: . or ,")
        own.add_argument("--sheet", metavar="NAME", help="the sheet to read, if the table is a workbook of several")
        own.add_argument("--encoding", metavar="NAME", help="the table's encoding, such as cp1251 (default: detected)")

    command(commands.models, with_model=False).add_argument("name", nargs="?", metavar="MODEL")
    replicate = command(commands.replicate, with_model=False)
    replicate.add_argument("name", metavar="NAME", help=f"one of: {', '.join(commands.REPLICATIONS)}")
    replicate.add_argument("--out", type=pathlib.Path, metavar="DIR", help="for the figures (default: runs/NAME)")
    return parser
