"""A user's own `concurrent.futures.Executor`."""

from collections import Counter
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

from rtqmc.base.errors import RtqmcError
from rtqmc.parallel.parcel import Parcel, ParcelMissingError, run_parcel


class ExecutorBackend:
    """An executor does not say where a task runs. So the first tasks carry the job, and any that missed it."""

    lost: tuple[type[BaseException], ...] = (ParcelMissingError,)

    def __init__(self, executor: Executor, default_size: int) -> None:
        self._executor, self._size = executor, getattr(executor, "_max_workers", None) or default_size
        self._sent: Counter[str] = Counter()

    def size(self) -> int:
        """The executor's number of workers, if it tells."""
        return self._size

    def submit(self, parcel: Parcel, live_keys: frozenset[str], argument: Any, again: bool) -> Future[Any]:
        """Start a task."""
        self._sent[parcel.key] += 1
        contents = parcel.contents if again or self._sent[parcel.key] <= self._size else None
        try:
            return self._executor.submit(run_parcel, parcel.key, contents, live_keys, argument)
        except BrokenExecutor as error:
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
