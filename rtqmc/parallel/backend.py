"""How a job reaches a worker, what every backend provides, and the simplest backend: a user's own executor."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from dataclasses import dataclass
from typing import Any, Protocol
from uuid import uuid4

import cloudpickle

from rtqmc.base.errors import InputError, RtqmcError
from rtqmc.base.memory import prepare_for_ulimit

# --- A job travels to each worker once, and stays there under a key.

Job = Callable[[Any], Any]

_loaded: dict[str, Job] = {}


class JobMissingError(Exception):
    """The worker has not been sent the job."""


@dataclass(frozen=True)
class PickledJob:
    """A job ready to be sent. cloudpickle lets it hold lambdas, and functions from a notebook or script."""

    key: str
    contents: bytes

    @classmethod
    def of(cls, job: Job) -> "PickledJob":
        """Pickle a job."""
        try:
            return cls(uuid4().hex, cloudpickle.dumps(job))
        except MemoryError:
            raise
        except Exception as error:
            raise InputError(
                f"a function of the study cannot be sent to the workers ({error}). "
                "Keep open files and locks out of it, or pass workers=1."
            ) from error


def run_job(key: str, live_keys: frozenset[str], argument: Any, contents: bytes | None) -> Any:
    """In a worker: run the job of that key, and drop the jobs that are over."""
    for stale in set(_loaded) - live_keys:
        _loaded.pop(stale, None)
    job = _loaded.get(key)
    if job is None:
        if contents is None:
            raise JobMissingError
        job = _loaded[key] = _load(contents)
    return job(argument)


def _load(contents: bytes) -> Job:
    prepare_for_ulimit()
    try:
        return cloudpickle.loads(contents)
    except (ImportError, AttributeError) as error:
        raise RtqmcError(
            f"a worker cannot load the study ({error}). Give the workers the same packages and modules as here."
        ) from error


# --- What a pool, an executor and a Dask cluster have in common.

TASKS_PER_WORKER = 3  # sent ahead, so that no worker waits for its next one


class CannotStartError(Exception):
    """No worker process can be started. The message gives the cause."""


class Backend(Protocol):
    """Somewhere that jobs run. `lost` holds the errors which mean that a task may just be sent again."""

    lost: tuple[type[BaseException], ...]

    def capacity(self) -> int:
        """How many tasks to keep in flight."""

    def submit(self, job: PickledJob, live_keys: frozenset[str], argument: Any, again: bool) -> Any:
        """Start a task, and give its future. `again` says that an earlier attempt was lost."""

    def result(self, future: Any) -> Any:
        """Wait for a task."""

    def close(self) -> None:
        """Stop whatever this backend started."""


# --- A user's own `concurrent.futures.Executor`.


class ExecutorBackend:
    """Runs jobs on a user's executor.

    An executor does not say where a task runs. So the job is sent with the first tasks, and again with any task whose
    worker lacked it.
    """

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
