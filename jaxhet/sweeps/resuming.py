"""Taking up a checkpoint's rows, once one of them has been solved again and found the same."""

import warnings
from collections.abc import Callable

import numpy as np

from jaxhet.core.status import SolveError, Status
from jaxhet.sweeps.checkpoints import Checkpoint, fill
from jaxhet.sweeps.chunks import Chunk

# Releases may differ by discretisation error: in a value, in a derivative, and near zero.
_VALUES, _DERIVATIVES, _NEAR_ZERO = 1e-2, 1e-1, 1e-3


def resume(
    store: Checkpoint, whole: Chunk, names: list[str], values: int, release: str, solve: Callable[[int], Chunk]
) -> None:
    """Fill `whole` with the stored rows. The first `values` of its outputs are values, and the rest derivatives.

    The row checked is the middle one of those that solved, since the first is often a special case, such as no tax.
    """
    found, source = store.load(whole.rows.size), np.full(whole.rows.size, -1)
    for index, stored in enumerate(found):
        fill(whole, names, stored.chunk, stored.names, stored.chunk.rows)
        source[stored.chunk.rows] = index
    for maker in dict.fromkeys(stored.release for stored in found):
        made = np.isin(source, [index for index, stored in enumerate(found) if stored.release == maker])
        rows = np.flatnonzero(made & (whole.status == Status.OK))
        if not rows.size:
            continue
        row = int(rows[rows.size // 2])
        again, held = solve(row), found[source[row]].names
        if again.status[0] in (Status.OUT_OF_MEMORY, Status.WORKER_KILLED):
            raise SolveError(
                f"Could not solve row {row} again to check the checkpoint {store.folder}, which is unchanged. "
                f"{again.messages[0]}",
                Status(again.status[0]),
            )
        pairs = {name: (old[row], new[0]) for name, old, new in zip(names, whole.outputs, again.outputs, strict=True)}
        for group, slack in ((names[:values], _VALUES), (names[values:], _DERIVATIVES)):
            group = [name for name in group if name in held]
            size = max((_largest(pairs[name][0]) for name in group), default=0.0)
            for name in group:
                if not (_same(*pairs[name]) if maker == release else _near(*pairs[name], slack, size)):
                    raise store.refusal(
                        f"it was written by a different function or model (in row {row}, {name} was {pairs[name][0]} "
                        f"and is now {pairs[name][1]}){again.messages[0] and ': ' + again.messages[0].rstrip('.')}"
                    )
        if maker != release:
            added = ", ".join(name for name in names if name not in held)
            warnings.warn(
                f"{rows.size} rows in {store.folder} were made by an earlier release of jaxhet ({maker}), and are kept "
                f"as stored. Row {row}, solved again, agrees to within discretisation error. "
                + (f"They have NaN for outputs that were added since: {added}. " if added else "")
                + "Use a new folder to solve every row with this release.",
                stacklevel=4,
            )


def _largest(array: np.ndarray) -> float:
    return float(np.max(np.abs(array + 0.0), initial=0.0, where=np.isfinite(array)))


def _same(old: np.ndarray, new: np.ndarray) -> bool:
    """Another machine rounds differently, and its solvers may stop a step apart."""
    slack = 1e-3 if old.dtype == np.float32 else 1e-8
    return np.allclose(new, old, rtol=slack, atol=slack / 100)


def _near(old: np.ndarray, new: np.ndarray, slack: float, size: float) -> bool:
    """`size` is that of the largest output. A residual, such as a market's, may since have become exactly zero."""
    vanished = _largest(new) <= 1e-8 * size and _largest(old) <= 1e-2 * size and bool(np.isfinite(new).all())
    return vanished or np.allclose(new, old, rtol=0, atol=slack * _largest(old) + _NEAR_ZERO * min(size, 1.0))
