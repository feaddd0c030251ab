"""What a long call from plain Python is doing, on one line of a terminal or a notebook."""

import contextlib
import sys
import threading
import time
import traceback
from collections.abc import Iterator

PATIENCE = 2.0
"""The seconds after which a call says what it is doing."""

_line = threading.Lock()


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


@contextlib.contextmanager
def announced(name: str) -> Iterator[None]:
    """After `PATIENCE`, shows whether the calling thread is compiling or solving. The line is wiped at the end."""
    caller, done, start = threading.get_ident(), threading.Event(), time.monotonic()

    def show() -> None:
        width, pause = 0, PATIENCE
        while not done.wait(pause):
            text = f"jaxhet: {_activity(caller)} {name}, {time.monotonic() - start:.0f} s"
            width, pause = max(width, len(text)), PATIENCE / 4
            print(f"\r{text:<{width}}", end="", file=sys.stderr, flush=True)
        if width:
            print(f"\r{'':<{width}}\r", end="", file=sys.stderr, flush=True)

    with line_taken() as free:
        shower = threading.Thread(target=show if free else None, daemon=True)
        shower.start()
        try:
            yield
        finally:
            done.set()
            shower.join()


def _activity(thread: int) -> str:
    """JAX traces, lowers and compiles in functions that are named for it."""
    names = [frame.f_code.co_name for frame, _ in traceback.walk_stack(sys._current_frames().get(thread))]
    return (
        "compiling" if any(word in name for name in names for word in ("trace_to", "lower", "compile")) else "solving"
    )
