"""Runs jobs on a Dask cluster. Nothing passes through a file system."""

import asyncio
import pickle
import time
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from rtqmc.base.errors import InputError, RtqmcError, warn
from rtqmc.parallel.backend import TASKS_PER_WORKER, JobMissingError, PickledJob, run_job

# --- The connection to a Dask scheduler, and what it says of its workers. No question to it waits for ever.

_RESUME = "a run with a checkpoint then resumes."

_CONNECT_SECONDS = 4
_ANSWER_SECONDS = 120
_REFRESH_SECONDS = 0.5
_PATIENCE_SECONDS = 5
_GIVE_UP_SECONDS = 600
_MORE_MEMORY = "Raise the workers' memory limit, or lower the memory budget"


class Scheduler:
    """The connection to a Dask scheduler. `choice` is a `distributed.Client`, or an address to connect to."""

    def __init__(self, choice: Any) -> None:
        self._is_own = isinstance(choice, str)
        self.client = _connect(choice) if self._is_own else choice
        if self.client.status in ("closing", "closed"):
            raise InputError("the Dask client is closed. Pass an open one as workers.")
        if self.client.asynchronous:
            raise InputError("the Dask client is asynchronous. Pass a blocking one, or its scheduler's address.")
        self._threads: dict[str, int] = {}
        self._paused_since: dict[str, float] = {}
        self._asked_at = -float("inf")
        self._has_had_workers = False
        self._has_been_empty = False
        self._warnings: set[str] = set()

    def running_workers(self) -> dict[str, int]:
        """The threads of each worker that takes tasks, by its address."""
        if time.monotonic() - self._asked_at > _REFRESH_SECONDS:
            everyone = self._ask("ncores")
            self._threads = self._ask("ncores_running")
            self._asked_at = time.monotonic()
            paused = everyone.keys() - self._threads.keys()
            self._paused_since = {worker: self._paused_since.get(worker, self._asked_at) for worker in paused}
            self._has_had_workers |= bool(everyone)
            self._has_been_empty |= not everyone
        return self._threads

    def may_grow(self) -> bool:
        """Whether the cluster may be adaptive. From an address alone, the only sign is that it has been empty."""
        return self._has_been_empty or getattr(self.client.cluster, "_adaptive", None) is not None

    def is_stuck(self, key: str) -> bool:
        """Whether a task is queued on a worker that stays paused. Dask may leave it there."""
        now = time.monotonic()
        stuck = [worker for worker, since in self._paused_since.items() if now - since > _PATIENCE_SECONDS]
        return bool(stuck) and any(key in keys for worker, keys in self._ask("processing").items() if worker in stuck)

    def is_assigned(self, key: str) -> bool:
        """Whether a task is running or queued on some worker."""
        return any(key in keys for keys in self._ask("processing").values())

    def report_standstill(self, seconds: float) -> None:
        """No worker has been running for that long: say why, and in the end give up."""
        if seconds < _PATIENCE_SECONDS:
            return
        if self._paused_since:
            cause, remedy = "every Dask worker is paused for lack of memory", _MORE_MEMORY
        elif self._has_had_workers and not self._has_workers_on_order():
            cause, remedy = "the Dask scheduler has lost all its workers", "Start new ones"
        else:  # a batch queue may take hours
            self._warn_once("the Dask scheduler has no workers yet. The run waits for one.")
            return
        if seconds > _GIVE_UP_SECONDS:
            raise RtqmcError(f"{cause}. {remedy}; {_RESUME}")
        self._warn_once(f"{cause}. The run waits for up to {_GIVE_UP_SECONDS / 60:.0f} minutes. {remedy}.")

    def download(self, task: Any) -> Future[Any]:
        """Fetch a task's result in the background. Even a finished task may have to wait, if its worker dies."""

        async def fetch() -> Any:
            return await task

        self.require_connection()
        return asyncio.run_coroutine_threadsafe(fetch(), self.client.loop.asyncio_loop)

    def require_connection(self) -> None:
        """Raise if the client has lost its scheduler, and does not find it again soon."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while self.client.status == "connecting" and time.monotonic() < deadline:
            time.sleep(0.1)
        if self.client.status != "running":
            raise _connection_lost()

    def close(self) -> None:
        """End the connection, if it was made here."""
        if self._is_own:
            with suppress(OSError, RuntimeError):  # a scheduler that is gone cannot say goodbye
                self.client.close()

    def _ask(self, question: str) -> Any:
        self.require_connection()
        try:
            return self.client.sync(getattr(self.client.scheduler, question), callback_timeout=_ANSWER_SECONDS)
        except Exception:  # a closing client fails in many ways
            raise _connection_lost() from None

    def _has_workers_on_order(self) -> bool:
        cluster = self.client.cluster
        return getattr(cluster, "_adaptive", None) is not None or bool(getattr(cluster, "plan", None))

    def _warn_once(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            warn(message)


def _connection_lost() -> RtqmcError:
    return RtqmcError(
        "the connection to the Dask scheduler was lost: it has closed or stopped answering, or its client was closed. "
        f"Connect to a running one; {_RESUME}"
    )


def _connect(address: str) -> Any:
    import distributed

    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError):
        raise InputError(
            f"no Dask scheduler answers at {address!r}. Check that one is running, and give its address "
            "as tcp://HOST:PORT."
        ) from None


# --- Workers on a Dask cluster. Nothing passes through a file system.

_WATCH_SECONDS = 0.5
_TASKS_TO_GROW = 32  # a thread. An adaptive cluster grows while each worker has over 5 seconds of tasks waiting.


class _Place(NamedTuple):
    """A job's key, and the worker that a task was meant for, if any was running."""

    job: str
    worker: str | None


class Cluster:
    """A `distributed.Client`, or the address of a scheduler to connect to.

    A job is sent as the result of a task, which a worker's first chunks depend on. Dask then copies it from worker to
    worker, and makes it again if its holders die. `scatter` would not do: it needs a running worker, does not wake an
    adaptive cluster, and never ends if a worker dies during its broadcast.
    """

    def __init__(self, client: Any) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                'a Dask scheduler needs the cluster extra. In a checkout of rtqmc run: pip install ".[cluster]"'
            ) from None
        self.lost: tuple[type[BaseException], ...] = (CancelledError, distributed.KilledWorker, JobMissingError)
        self._scheduler = Scheduler(client)
        self._run_chunk = _chunk_runner(import_module("rtqmc").__version__)
        self._jobs: dict[str, Any] = {}
        self._placed: dict[Any, _Place] = {}  # the futures in flight
        self._loaded: set[_Place] = set()

    def capacity(self) -> int:
        """A few tasks for each thread. Workers may come and go."""
        threads = max(1, sum(self._scheduler.running_workers().values()))
        return threads * (_TASKS_TO_GROW if self._scheduler.may_grow() else TASKS_PER_WORKER)

    def submit(self, job: PickledJob, live_keys: frozenset[str], argument: Any, again: bool) -> Any:
        """Start a task on the least busy worker. Left to itself, Dask favours those that already hold the job."""
        self._jobs = {key: held for key, held in self._jobs.items() if key in live_keys}
        if job.key not in self._jobs or self._jobs[job.key].status in ("error", "cancelled"):
            self._jobs[job.key] = self._upload(job)
        self._loaded = {place for place in self._loaded if place.job in live_keys}
        place = _Place(job.key, self._least_busy_worker())
        # Dask drops spare copies of the job while a worker idles, and would send another with each dependent task.
        contents = None if place in self._loaded and not again else self._jobs[job.key]
        call = pickle.dumps(partial(_run_if_loaded, job.key, live_keys, argument))
        placement = {} if place.worker is None else {"workers": [place.worker], "allow_other_workers": True}
        future = self._start("rtqmc_chunk", self._run_chunk, call, contents, priority=int(again), **placement)
        self._placed[future] = place
        return future

    def result(self, future: Any) -> Any:
        """Wait for a task."""
        place = self._placed[future]
        try:
            mismatch, result = self._fetch(future)
        finally:
            del self._placed[future]
            future.release()
        if mismatch:
            raise RtqmcError(f"{mismatch}. Install the same rtqmc on every worker; {_RESUME}")
        if isinstance(result, JobMissingError):  # Dask moved the task to another worker
            self._loaded.discard(place)
            raise result
        if place.worker is not None:
            self._loaded.add(place)
        return result

    def close(self) -> None:
        """Release the tasks and jobs, and the connection if it was made here."""
        for future in (*self._placed, *self._jobs.values()):
            future.release()
        self._placed.clear()
        self._jobs.clear()
        self._scheduler.close()

    def _upload(self, job: PickledJob) -> Any:
        contents = np.frombuffer(job.contents, np.uint8)  # Dask passes an array on without copying it
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._start("rtqmc_job", np.asarray, contents)

    def _start(self, name: str, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        self._scheduler.require_connection()
        try:
            return self._scheduler.client.submit(function, *arguments, key=f"{name}-{uuid4().hex}", **options)
        except Exception:
            self._scheduler.require_connection()
            raise

    def _least_busy_worker(self) -> str | None:
        threads = self._scheduler.running_workers()
        backlog = Counter(place.worker for future, place in self._placed.items() if not future.done())
        return min(threads, key=lambda worker: backlog[worker] / threads[worker], default=None)

    def _fetch(self, future: Any) -> tuple[str | None, Any]:
        download = self._scheduler.download(future)
        try:
            self._watch(future, download)
        finally:
            download.cancel()
        try:
            return download.result()
        except (Exception, asyncio.CancelledError) as error:
            if future.status == "error":
                # A scheduler with a `no-workers-timeout` fails the tasks that it cannot place.
                if type(error).__name__ in ("NoWorkerError", "NoValidWorkerError"):
                    raise RtqmcError(
                        f"the Dask scheduler gave up waiting for a worker. Start some; {_RESUME}"
                    ) from None
                raise
            self._scheduler.require_connection()
            if isinstance(error, OSError | asyncio.CancelledError):  # the result was lost on its way here
                raise CancelledError from None
            raise

    def _watch(self, future: Any, download: Future[Any]) -> None:
        """Keep an eye on the cluster until the result is here. Dask's own wait would outlast its last worker."""
        last_running = time.monotonic()
        while not wait([download], _WATCH_SECONDS).done and not download.cancelled():
            if self._scheduler.running_workers():
                last_running = time.monotonic()
                self._require_progress(future)
            else:
                self._scheduler.report_standstill(time.monotonic() - last_running)

    def _require_progress(self, future: Any) -> None:
        """Count a task as lost if workers are running, but Dask will give it or its job to none of them."""
        for key, held in list(self._jobs.items()):
            if not held.done() and self._scheduler.is_stuck(held.key):
                self._scheduler.client.cancel(self._jobs.pop(key))  # and with it the chunks that depend on it
        if self._scheduler.is_stuck(future.key) or self._is_stranded(future):
            raise CancelledError

    def _is_stranded(self, future: Any) -> bool:
        """Once no worker was left, Dask keeps a task for the worker that it was meant for, though others join."""
        place = self._placed[future]
        if place.worker is None or place.worker in self._scheduler.running_workers():
            return False
        job = self._jobs.get(place.job)
        if job is not None and not job.done():  # the task may just be waiting for it
            return False
        return not self._scheduler.is_assigned(future.key) and not future.done()


def _run_if_loaded(*arguments: Any) -> Any:
    """A missing job is no failure, so it is returned: Dask would log it if it were raised."""
    try:
        return run_job(*arguments)
    except JobMissingError as error:
        return error


def _chunk_runner(version: str) -> Callable[[bytes, Any], tuple[str | None, Any]]:
    """The function that Dask runs. It gives what is wrong with the worker's rtqmc, or else None and the result.

    A nested function is sent as code. So the scheduler needs no rtqmc, and a worker that lacks it can say so.
    """

    def run_chunk(call: bytes, contents: Any) -> tuple[str | None, Any]:
        try:
            found = import_module("rtqmc").__version__
            if found != version:
                return f"a Dask worker has rtqmc {found}, and this process has {version}", None
            run = pickle.loads(call)
        except (ImportError, AttributeError) as error:
            return f"a Dask worker cannot import rtqmc {version} ({error})", None
        return None, run(contents)

    return run_chunk
