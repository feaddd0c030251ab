"""Running a sweep's chunks on Dask. Workers need jaxhet installed, but no shared disk."""

import asyncio
import concurrent.futures
import contextlib
import dataclasses
import functools
import math
import pickle
import queue
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax

from jaxhet.core.extras import load
from jaxhet.core.status import SolveError, Status
from jaxhet.runtime.devices import on_cpu, preferring_cpu
from jaxhet.sweeps.chunks import Chunk, Job, Parallelism, Task
from jaxhet.sweeps.memory import memory_per_device
from jaxhet.sweeps.origins import Origin

if TYPE_CHECKING:
    from distributed import Future

Download = concurrent.futures.Future[Any]

_PATIENCE = 3.0  # seconds without a worker, before saying so
_POLL = 0.01  # seconds between looks at a result
_POLL_SCHEDULER = 0.1  # seconds between questions to the scheduler

_KILLED = (
    "The Dask worker that was solving this row's chunk died, most likely for lack of memory; its log says why. Give "
    "the workers more memory or use a smaller chunk_size, and run the sweep again."
)


class Cluster:
    """A job on Dask's workers. Each solves on its own devices and within its own memory, whatever the client has."""

    def __init__(self, job: Job, client: Any, cleanup: contextlib.ExitStack) -> None:
        """On leaving `cleanup`, whatever is unfinished is cancelled, and a client that was made here is closed."""
        distributed = load("distributed")
        if isinstance(client, str):
            client = cleanup.enter_context(distributed.Client(client, set_as_default=False))
        elif not isinstance(client, distributed.Client):
            raise TypeError(f"client must be a distributed.Client or a scheduler's address; got {client!r}.")
        self._job = job
        self._client = client
        self._futures: set[Future] = set()
        cleanup.callback(self._cancel)

    def chunk_size(self, rows: int) -> int:
        """Rows in a chunk, to suit the first worker that answers. Waits for one."""
        answer = self._download(self._submit(Parallelism.here, self._job.vectorize))
        self._wait(answer.done)
        parallelism = answer.result() or Parallelism.here(self._job.vectorize)
        return parallelism.chunk_size(rows, max(len(self._workers()), 1))

    def solve(self, task: Task) -> Iterator[Chunk]:
        """Solved chunks, in the order in which they finish."""
        parts = (task.part(slice(k, k + task.chunk_size)) for k in range(0, task.rows.size, task.chunk_size))
        pending = {self._start(part): part for part in parts}
        finished: queue.SimpleQueue[Download] = queue.SimpleQueue()
        for download in pending:
            download.add_done_callback(finished.put)
        suspects = []
        while pending:
            self._wait(lambda: not finished.empty())
            download = finished.get()
            part = pending.pop(download)
            if (chunks := download.result()) is None:
                suspects.append(part)
            else:
                yield from chunks
        yield from self._solve_apart(suspects)

    def _solve_apart(self, tasks: list[Task]) -> Iterator[Chunk]:
        """Give each task a worker to itself, in rounds, and fail its rows if that worker dies.

        Dask blames a death on every task that the worker held, even on those that were only waiting there.
        """
        while tasks:
            self._wait(lambda: bool(self._workers()), _POLL_SCHEDULER)
            assigned = {worker: tasks.pop(0) for worker in self._workers()[: len(tasks)]}
            downloads = {worker: self._start(task, workers=[worker]) for worker, task in assigned.items()}
            for worker, download in downloads.items():
                while not download.done() and worker in self._workers():
                    time.sleep(_POLL_SCHEDULER)
                chunks = download.result() if download.done() else None
                rows = assigned[worker].rows
                yield from chunks or [Chunk.unsolved(rows, self._job.outputs, Status.WORKER_KILLED, _KILLED)]

    def _cancel(self) -> None:
        if self._client.status == "running":
            self._client.cancel(list(self._futures))

    @functools.cached_property
    def _recipe(self) -> "Future":
        """The job, as a task and not as scattered data: the scheduler can then make it again if its holders die."""
        import cloudpickle

        untraced = dataclasses.replace(self._job)
        return self._submit(bytes, cloudpickle.dumps((uuid.uuid4().hex, _portable_origin(self._job), untraced)))

    def _start(self, task: Task, **options: Any) -> Download:
        x64 = bool(jax.enable_x64.value)
        return self._download(self._submit(_solve_on_worker, self._recipe, x64, *task, **options))

    def _submit(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> "Future":
        future = self._client.submit(function, *arguments, pure=False, **options)
        self._futures.add(future)
        return future

    def _download(self, future: "Future") -> Download:
        """Fetch a result as soon as there is one, or None if Dask gives up on it because workers died.

        This runs in the background. A finished result may die with its worker, and `future.result()` would then hold
        up every other chunk until there is a new worker.
        """
        import distributed

        async def fetch() -> Any:
            try:
                return await future
            except distributed.KilledWorker:
                return None
            finally:
                self._futures.discard(future)
                future.release()

        return asyncio.run_coroutine_threadsafe(fetch(), self._client.loop.asyncio_loop)

    def _workers(self) -> list[str]:
        return list(self._client.nthreads())

    def _wait(self, ready: Callable[[], bool], interval: float = _POLL) -> None:
        """Until `ready()`. Workers may still be in a queue, so having none is no error."""
        due = time.monotonic() + _PATIENCE
        while not ready():
            if self._client.status == "closed":
                raise ConnectionError("The Dask client has closed. Connect again, and run the sweep again.")
            time.sleep(interval)
            if time.monotonic() > due:
                due = time.monotonic() + _PATIENCE
                if not self._workers():
                    address = self._client.scheduler.address
                    warnings.warn(
                        f"The scheduler at {address} has no workers, so the sweep is waiting. Start one with "
                        f"`dask worker {address}`.",
                        stacklevel=2,
                    )
                    due = math.inf


def _portable_origin(job: Job) -> Origin:
    """The origin as traced for a CPU. Traces for different platforms differ, so they could not be compared."""
    if on_cpu():
        return job.origin
    with preferring_cpu():
        return dataclasses.replace(job).origin


def _solve_on_worker(recipe: bytes, x64: bool, *task: Any) -> list[Chunk]:
    # Unpickling happens at the client's precision too: at JAX's default, arrays in the function would become float32.
    with jax.enable_x64(x64):
        return list(_job(recipe, x64).solve(Task(*task)))


@functools.lru_cache(maxsize=4)
def _job(recipe: bytes, x64: bool) -> Job:
    """One job for all chunks of a sweep, so that a worker compiles once. It must be the client's job."""
    import distributed

    _, expected, job = pickle.loads(recipe)
    origin = _portable_origin(job)
    if origin.release != expected.release:
        raise SolveError(
            f"A Dask worker has jaxhet {origin.release}, and the client {expected.release}. Install the same on both."
        )
    if (difference := origin.difference(expected)) is not None:
        raise SolveError(
            f"A Dask worker's function differs from the client's (from the client to the worker, {difference}). "
            "Workers import modules for themselves, so they miss what the client sets in one. Pass such a value as a "
            "column of the table or through a closure, or restart the workers after editing the module."
        )
    if job.memory is None:
        worker = distributed.get_worker()
        job.memory = memory_per_device(worker.memory_manager.memory_limit or math.inf) / worker.state.nthreads
    return job
