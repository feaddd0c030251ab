"""What a long call from plain Python is doing, on one line of a terminal or a notebook."""

import contextlib
import dataclasses
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

PATIENCE = 2.0
"""The seconds after which a call says what it is doing."""
RESIDUAL = "jaxhet residual"


@dataclasses.dataclass
class _Progress:
    activity: str = "solving"
    residual: float | None = None


_line = threading.Lock()
_progress = _Progress()


def watched() -> bool:
    """Whether a person sees standard error as it is written."""
    return sys.stderr is not None and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"))


@contextlib.contextmanager
def line_taken() -> Iterator[bool]:
    """Yields whether the line was free. Only the outermost call or progress bar writes on it."""
    free = _line.acquire(blocking=False)
    try:
        yield free
    finally:
        if free:
            _line.release()


def reported(residual: Array) -> Array:
    """`residual`, marked so that the interpreter shows it on the line. Compiled code ignores the mark, and so never
    calls back to Python."""
    return checkpoint_name(residual, RESIDUAL)


def show_residual(residual: Any) -> Any:
    _progress.residual = float(np.max(np.abs(residual)))
    return residual


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Around tracing, or a call of a jitted function, which returns once it is compiled and under way."""
    _progress.activity = "compiling"
    try:
        yield
    finally:
        _progress.activity = "solving"


@contextlib.contextmanager
def announced(name: str) -> Iterator[None]:
    """On a terminal, after `PATIENCE`, shows whether the call is compiling or solving. The line is then wiped."""
    if not watched():
        yield
        return
    name = name.strip("_").replace("_", " ")
    done = threading.Event()
    start = time.monotonic()

    def show() -> None:
        width = 0
        while not done.wait(PATIENCE / 4 if width else PATIENCE):
            text = f"jaxhet: {_progress.activity} {name}, {time.monotonic() - start:.0f} s"
            text += "" if _progress.residual is None else f", residual {_progress.residual:.1e}"
            width = max(width, len(text))
            print(f"\r{text:<{width}}", end="", file=sys.stderr, flush=True)
        if width:
            print(f"\r{'':<{width}}\r", end="", file=sys.stderr, flush=True)

    with line_taken() as free:
        _progress.residual = None
        shower = threading.Thread(target=show if free else None, daemon=True)
        shower.start()
        try:
            yield
        finally:
            done.set()
            shower.join()
