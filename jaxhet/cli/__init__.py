"""The `jaxhet` command."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence

from jaxhet.cli.commands import Exit, say
from jaxhet.cli.parser import build_parser
from jaxhet.core.status import SolveError
from jaxhet.runtime.cache import setup

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, in float64, and return its exit code."""
    options = build_parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(str(message))
        setup(cache=not options.no_cache)
        return _run(options)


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
