"""Workers on a Dask cluster. Nothing passes through a file system."""

import asyncio
import pickle
import time
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from rtqmc.base.errors import InputError, RtqmcError
from rtqmc.parallel.backend import TASKS_PER_WORKER
from rtqmc.parallel.job import JobMissingError, PickledJob, run_job
from rtqmc.parallel.scheduler import RESUME, Scheduler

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
            raise RtqmcError(f"{mismatch}. Install the same rtqmc on every worker; {RESUME}")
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
                    raise RtqmcError(f"the Dask scheduler gave up waiting for a worker. Start some; {RESUME}") from None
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
