"""Running a sweep's chunks on Dask. Workers need jaxhet installed, but no shared disk."""

import contextlib
import functools
import itertools
import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxhet.sweeps.chunks import Chunk, Job, Table

Task = tuple[np.ndarray, Table, int]
Runner = Callable[[Iterable[Task]], Iterator[Chunk]]


@contextlib.contextmanager
def runner(job: Job, client: Any) -> Iterator[Runner]:
    """Yield a function from tasks, the arguments of `Job.solve`, to solved chunks in the order they finish."""
    if client is None:
        yield lambda tasks: itertools.starmap(job.solve, tasks)
        return
    try:
        import distributed
    except ImportError as error:
        raise ImportError("A sweep on a cluster needs Dask: pip install distributed") from error

    with contextlib.ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(distributed.Client(client, set_as_default=False))
        elif not isinstance(client, distributed.Client):
            raise TypeError(f"client must be a distributed.Client or a scheduler's address; got {client!r}.")
        yield lambda tasks: stack.enter_context(contextlib.closing(_on_cluster(job, client, tasks)))


def _on_cluster(job: Job, client: Any, tasks: Iterable[Task]) -> Any:
    import cloudpickle
    import distributed

    # A task, not scattered data: the scheduler can then make it again if the workers that hold it are lost.
    recipe = cloudpickle.dumps((job.function, job.example, job.derivatives, job.vectorize))
    shared = client.submit(bytes, recipe, pure=False)
    x64 = bool(jax.enable_x64.value)
    pending = {client.submit(_solve_on_worker, shared, x64, *task, pure=False) for task in tasks}
    try:
        for future in distributed.as_completed(pending, loop=client.loop):
            chunk = future.result()
            pending.remove(future)
            future.release()
            yield chunk
    finally:
        if client.status == "running":
            client.cancel([*pending, shared])


def _solve_on_worker(recipe: bytes, x64: bool, rows: np.ndarray, table: Table, chunk_size: int) -> Chunk:
    # Unpickling happens at the client's precision too: at JAX's default, arrays in the function would become float32.
    with jax.enable_x64(x64):
        return _job(recipe, x64).solve(rows, table, chunk_size)


@functools.lru_cache(maxsize=4)
def _job(recipe: bytes, x64: bool) -> Job:
    """One job for all chunks of a sweep, so that a worker compiles once."""
    return Job(*pickle.loads(recipe))
