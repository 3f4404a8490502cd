"""One ordered `map` for serial and parallel runs alike."""

import sys
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

from rtqmc.base.checks import whole_number
from rtqmc.base.errors import RtqmcError, warn
from rtqmc.base.memory import prepare_for_ulimit, shared_memory
from rtqmc.parallel.backend import Backend, CannotStartError, ExecutorBackend, Job, PickledJob

_MOST_WORKERS = 1024
_SECONDS_WORTH_A_POOL = 3.0
_MOST_ATTEMPTS = 5


def usable_cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    import loky

    return int(loky.cpu_count())


class Workers:
    """Runs jobs in this process, or wherever `choice` says.

    That is a number of processes, None for all cores, an executor, a Dask client, or the address of a Dask scheduler.
    """

    def __init__(self, choice: Any) -> None:
        self._backend: Backend | None = None
        self._jobs: dict[int, tuple[Job, PickledJob]] = {}
        self._serial_seconds = 0.0
        self._count: int | None = None
        dask = sys.modules.get("distributed")
        if isinstance(choice, str) or (dask is not None and isinstance(choice, dask.Client)):
            from rtqmc.parallel.cluster import Cluster

            self._backend = Cluster(choice)
        elif isinstance(choice, Executor):
            self._backend = ExecutorBackend(choice, usable_cores())
        elif choice is not None:
            self._count = whole_number("workers", choice, 1, _MOST_WORKERS)

    def map(self, job: Job, arguments: Sequence[Any], seconds: float, memory: float) -> Iterator[Any]:
        """Yield the result of `job` for each argument, in order. `seconds` estimates the total time, and `memory` the
        bytes that each worker needs.

        A pool starts only once the work is known to be worth it. That cannot change a result.
        """
        prepare_for_ulimit()
        done = 0
        while done < len(arguments):
            try:
                if self._backend is None and self._serial_seconds + seconds > _SECONDS_WORTH_A_POOL:
                    self._start_pool(len(arguments) - done, memory)
                if self._backend is not None:
                    for result in self._map_remotely(self._backend, job, arguments[done:]):
                        done += 1
                        yield result
                    return
            except CannotStartError as error:
                self._do_without_pool(error)
            start = time.perf_counter()
            result = job(arguments[done])
            taken = time.perf_counter() - start
            self._serial_seconds += taken
            done += 1
            if done > 1:  # the first call pays for the set-up
                seconds = taken * (len(arguments) - done)
            yield result

    def _start_pool(self, tasks: int, memory: float) -> None:
        count = self._count or usable_cores()
        if memory and count > 1:
            count = min(count, int(shared_memory() / memory) - 1)  # this process holds a copy too
        if min(count, tasks) > 1:
            from rtqmc.parallel.pool import Pool

            self._backend = Pool(count)

    def _do_without_pool(self, cause: CannotStartError) -> None:
        if self._count is not None:
            warn(
                f"{self._count} workers were asked for, but no process can be started ({cause}). "
                "The run goes on in this process, to the same result. Pass workers=1 to ask for that."
            )
        self._backend = None
        self._count = 1

    def _map_remotely(self, backend: Backend, job: Job, arguments: Sequence[Any]) -> Iterator[Any]:
        if id(job) not in self._jobs:
            self._jobs[id(job)] = job, PickledJob.of(job)  # holding the job keeps its id from being reused
        pickled = self._jobs[id(job)][1]
        live_keys = frozenset(held.key for _, held in self._jobs.values())
        running: deque[Any] = deque()
        for done, argument in enumerate(arguments):
            ahead = arguments[done + len(running) : done + backend.capacity()]
            running.extend(backend.submit(pickled, live_keys, later, again=False) for later in ahead)
            task = running.popleft()
            for _ in range(_MOST_ATTEMPTS):
                try:
                    result = backend.result(task)
                    break
                except backend.lost:
                    task = backend.submit(pickled, live_keys, argument, again=True)
            else:
                raise RtqmcError(
                    f"the same chunk was lost with its worker {_MOST_ATTEMPTS} times, most likely for want "
                    "of memory. Use fewer workers, or lower the memory budget."
                )
            yield result

    def forget(self) -> None:
        """Let the workers drop the jobs that they hold."""
        self._jobs.clear()

    def close(self) -> None:
        """Stop what was started here."""
        if self._backend is not None:
            self._backend.close()


@contextmanager
def open_workers(choice: Any) -> Iterator[Workers]:
    """Workers for one run. If `choice` is already `Workers`, several runs share them."""
    workers = choice if isinstance(choice, Workers) else Workers(choice)
    try:
        yield workers
    finally:
        workers.forget()
        if workers is not choice:
            workers.close()
