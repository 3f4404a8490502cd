"""A user's own `concurrent.futures.Executor`."""

from collections import Counter
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any

from rtqmc.base.errors import RtqmcError
from rtqmc.parallel.backend import TASKS_PER_WORKER
from rtqmc.parallel.job import JobMissingError, PickledJob, run_job


class ExecutorBackend:
    """An executor does not say where a task runs. So the first tasks carry the job, and any that missed it."""

    lost: tuple[type[BaseException], ...] = (JobMissingError, CancelledError)

    def __init__(self, executor: Executor, default_size: int) -> None:
        self._executor = executor
        self._size = getattr(executor, "_max_workers", None) or default_size
        self._sent: Counter[str] = Counter()

    def capacity(self) -> int:
        """A few tasks for each of the executor's workers, if it tells their number."""
        return TASKS_PER_WORKER * self._size

    def submit(self, job: PickledJob, live_keys: frozenset[str], argument: Any, again: bool) -> Future[Any]:
        """Start a task."""
        self._sent[job.key] += 1
        contents = job.contents if again or self._sent[job.key] <= self._size else None
        try:
            return self._executor.submit(run_job, job.key, live_keys, argument, contents)
        except (RuntimeError, OSError) as error:  # it is broken, is shut down, or cannot start a worker
            raise _broken(error) from None

    def result(self, future: Future[Any]) -> Any:
        """Wait for a task."""
        try:
            return future.result()
        except BrokenExecutor as error:
            raise _broken(error) from None

    def close(self) -> None:
        """The executor is its owner's to close."""


def _broken(error: Exception) -> RtqmcError:
    return RtqmcError(f"the executor broke ({error}). Make a new one; a run with a checkpoint then resumes.")
