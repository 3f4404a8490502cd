"""One ordered `map` for serial and parallel runs alike."""

import sys
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

from rtqmc.base.checks import whole_number
from rtqmc.base.errors import RtqmcError
from rtqmc.base.memory import machine_memory
from rtqmc.parallel.parcel import Backend, Job, Parcel

_MOST_WORKERS = 1024
_SECONDS_WORTH_A_POOL = 3.0
_TASKS_IN_FLIGHT = 3  # for each worker
_MOST_ATTEMPTS = 5


def usable_cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    import loky

    return int(loky.cpu_count())


class Workers:
    """`choice` is a number of processes, None for all cores, an executor, a Dask client or a scheduler's address."""

    def __init__(self, choice: Any) -> None:
        self._backend: Backend | None = None
        self._parcels: dict[int, tuple[Job, Parcel]] = {}
        self._serial_seconds, self._count = 0.0, None
        dask = sys.modules.get("distributed")
        if isinstance(choice, str) or (dask is not None and isinstance(choice, dask.Client)):
            from rtqmc.parallel.cluster import Cluster

            self._backend = Cluster(choice)
        elif isinstance(choice, Executor):
            from rtqmc.parallel.executor import ExecutorBackend

            self._backend = ExecutorBackend(choice, usable_cores())
        elif choice is not None:
            self._count = whole_number("workers", choice, 1, _MOST_WORKERS)

    def map(self, job: Job, arguments: Sequence[Any], seconds: float, memory: float) -> Iterator[Any]:
        """`job` on each argument, in order. It should take `seconds` in all, and `memory` bytes a worker.

        A pool starts only once the work is known to be worth it. That cannot change a result.
        """
        for done, argument in enumerate(arguments):
            if self._backend is None and self._serial_seconds + seconds > _SECONDS_WORTH_A_POOL:
                self._start_pool(len(arguments) - done, memory)
            if self._backend is not None:
                yield from self._map_remotely(self._backend, job, arguments[done:])
                return
            start = time.perf_counter()
            result = job(argument)
            taken = time.perf_counter() - start
            self._serial_seconds += taken
            if done:  # the first call pays for the set-up
                seconds = taken * (len(arguments) - done - 1)
            yield result

    def _start_pool(self, tasks: int, memory: float) -> None:
        count = self._count or usable_cores()
        if memory:
            count = min(count, int(machine_memory() / memory) - 1)  # this process holds a copy too
        if min(count, tasks) > 1:
            from rtqmc.parallel.pool import Pool

            self._backend = Pool(count)

    def _map_remotely(self, backend: Backend, job: Job, arguments: Sequence[Any]) -> Iterator[Any]:
        if id(job) not in self._parcels:
            self._parcels[id(job)] = job, Parcel.of(job)
        parcel = self._parcels[id(job)][1]
        live_keys = frozenset(parcel.key for _, parcel in self._parcels.values())
        running: deque[Any] = deque()
        for done, argument in enumerate(arguments):
            ahead = arguments[done + len(running) : done + _TASKS_IN_FLIGHT * backend.size()]
            running.extend(backend.submit(parcel, live_keys, later, again=False) for later in ahead)
            task = running.popleft()
            for _ in range(_MOST_ATTEMPTS):
                try:
                    result = backend.result(task)
                    break
                except backend.lost:
                    task = backend.submit(parcel, live_keys, argument, again=True)
            else:
                raise RtqmcError(
                    f"the same chunk was lost with its worker {_MOST_ATTEMPTS} times, most likely for want "
                    "of memory. Use fewer workers, or lower the memory budget."
                )
            yield result

    def forget(self) -> None:
        """Let the workers drop the jobs that they hold."""
        self._parcels.clear()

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
