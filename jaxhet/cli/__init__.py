"""The `jaxhet` command."""

import contextlib
import io
import os
import pathlib
import sys
from collections.abc import Sequence

import jax

from jaxhet.cli.commands import Exit, say, solve
from jaxhet.cli.parser import build_parser
from jaxhet.core.status import SolveError

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, in float64, and return its exit code."""
    options = build_parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    jax.config.update("jax_enable_x64", True)
    _set_up_cache(options.no_cache)
    if options.run is solve:
        _compile_quickly()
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


def _compile_quickly() -> None:
    """Trade run time for compile time, which is nearly all of a single solve. The user's own XLA_FLAGS win."""
    flags = "--xla_backend_optimization_level=0"
    if jax.__version_info__ < (0, 11):  # a flag that XLA has dropped aborts the process
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)


def _set_up_cache(disabled: bool) -> None:
    """Keep compiled programs between runs, where JAX's own setting says or else in the user's cache folder."""
    if disabled:
        jax.config.update("jax_enable_compilation_cache", False)
        return
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        with contextlib.suppress(OSError, RuntimeError):  # with no home to write in, every run compiles
            base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or pathlib.Path.home() / ".cache"
            folder = pathlib.Path(base, "jaxhet")
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
