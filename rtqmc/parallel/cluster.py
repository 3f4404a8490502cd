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
from typing import Any
from uuid import uuid4

import numpy as np

from rtqmc.base.errors import InputError, RtqmcError
from rtqmc.parallel.backend import TASKS_PER_WORKER
from rtqmc.parallel.job import PickledJob, run_job
from rtqmc.parallel.scheduler import RESUME, Scheduler

_WATCH_SECONDS = 0.5
_TASKS_TO_GROW = 32  # a thread. An adaptive cluster grows while each worker has over 5 seconds of tasks waiting.


class Cluster:
    """A `distributed.Client`, or the address of a scheduler to connect to.

    A job is sent as the result of a task, which the chunks depend on. Dask then copies it from worker to worker,
    and makes it again if its holders die. `scatter` would not do: it needs a running worker, does not wake an adaptive
    cluster, and never ends if a worker dies during its broadcast.
    """

    def __init__(self, client: Any) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                'a Dask scheduler needs the cluster extra. In a checkout of rtqmc run: pip install ".[cluster]"'
            ) from None
        self.lost: tuple[type[BaseException], ...] = (CancelledError, distributed.KilledWorker)
        self._scheduler = Scheduler(client)
        self._run_chunk = _chunk_runner(import_module("rtqmc").__version__)
        self._jobs: dict[str, Any] = {}
        self._placed: dict[Any, str | None] = {}  # the futures in flight, and the worker that each was meant for

    def capacity(self) -> int:
        """A few tasks for each thread. Workers may come and go."""
        threads = max(1, sum(self._scheduler.running_workers().values()))
        return threads * (_TASKS_TO_GROW if self._scheduler.may_grow() else TASKS_PER_WORKER)

    def submit(self, job: PickledJob, live_keys: frozenset[str], argument: Any, again: bool) -> Any:
        """Start a task on the least busy worker. Left to itself, Dask favours those that already hold the job."""
        self._jobs = {key: held for key, held in self._jobs.items() if key in live_keys}
        if job.key not in self._jobs or self._jobs[job.key].status in ("error", "cancelled"):
            self._jobs[job.key] = self._upload(job)
        call = pickle.dumps(partial(run_job, job.key, live_keys, argument))
        worker = self._least_busy_worker()
        placement = {} if worker is None else {"workers": [worker], "allow_other_workers": True}
        future = self._start("rtqmc_chunk", self._run_chunk, call, self._jobs[job.key], **placement)
        self._placed[future] = worker
        return future

    def result(self, future: Any) -> Any:
        """Wait for a task."""
        try:
            mismatch, result = self._fetch(future)
        finally:
            del self._placed[future]
            future.release()
        if mismatch:
            raise RtqmcError(f"{mismatch}. Install the same rtqmc on every worker; {RESUME}")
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

    def _start(self, name: str, function: Callable[..., Any], *arguments: Any, **placement: Any) -> Any:
        self._scheduler.require_connection()
        try:
            return self._scheduler.client.submit(function, *arguments, key=f"{name}-{uuid4().hex}", **placement)
        except Exception:
            self._scheduler.require_connection()
            raise

    def _least_busy_worker(self) -> str | None:
        threads = self._scheduler.running_workers()
        backlog = Counter(worker for future, worker in self._placed.items() if not future.done())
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
        """Count a task as lost if it, or a job that it may need, sits on a paused worker while others run."""
        for key, held in list(self._jobs.items()):
            if not held.done() and self._scheduler.is_stuck(held.key):
                self._scheduler.client.cancel(self._jobs.pop(key))  # and with it the chunks that depend on it
        if self._scheduler.is_stuck(future.key):
            raise CancelledError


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
