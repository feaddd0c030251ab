"""The `jaxhet` command."""

import argparse
import io
import os
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Sequence

from jaxhet.cli.commands import Exit, say
from jaxhet.cli.parser import build_parser
from jaxhet.core.status import SolveError
from jaxhet.runtime.cache import setup

__all__ = ["main"]

_GRACE = 1.0  # seconds in which an interrupted command may tidy up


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
