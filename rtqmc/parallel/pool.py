"""Worker processes on this machine."""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager
from multiprocessing import resource_tracker
from typing import Any

import loky
import psutil

from rtqmc.parallel.parcel import Parcel, ParcelMissingError, run_parcel

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end when it does, even if it is killed."""

    def watch() -> None:
        try:
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        except psutil.NoSuchProcess:
            pass
        os._exit(1)

    # loky takes a worker that grows by 300 MB for a leak and restarts it, but a large model is just that.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """A worker inherits the mask, so Ctrl-C cannot reach it while it starts."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it later would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class _Worker:
    """One process. With an executor each, it is known who holds which job, and a death costs only its tasks."""

    def __init__(self) -> None:
        self.executor = loky.ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD)
        self.keys: frozenset[str] = frozenset()
        self.tasks: list[Future[Any]] = []

    def backlog(self) -> int:
        self.tasks = [task for task in self.tasks if not task.done()]
        return len(self.tasks)

    def submit(self, parcel: Parcel, live_keys: frozenset[str], argument: Any, again: bool) -> Future[Any]:
        contents = None if parcel.key in self.keys and not again else parcel.contents
        with _interrupts_held():
            self.tasks.append(self.executor.submit(run_parcel, parcel.key, contents, live_keys, argument))
        self.keys = self.keys & live_keys | {parcel.key}
        return self.tasks[-1]


class Pool:
    """`count` processes, started by loky, which does not run the caller's script again."""

    lost: tuple[type[BaseException], ...] = (BrokenExecutor, ParcelMissingError)

    def __init__(self, count: int) -> None:
        self._workers = [_Worker() for _ in range(count)]

    def size(self) -> int:
        """The number of processes."""
        return len(self._workers)

    def submit(self, parcel: Parcel, live_keys: frozenset[str], argument: Any, again: bool) -> Future[Any]:
        """Give the task to the least busy worker, and replace that worker if it has died."""
        index = min(range(self.size()), key=lambda index: self._workers[index].backlog())
        try:
            return self._workers[index].submit(parcel, live_keys, argument, again)
        except BrokenExecutor:
            self._workers[index].executor.shutdown(kill_workers=True)
            self._workers[index] = _Worker()
            return self._workers[index].submit(parcel, live_keys, argument, again)

    def result(self, future: Future[Any]) -> Any:
        """Wait for a task."""
        return future.result()

    def close(self) -> None:
        """End the processes at once."""
        for worker in self._workers:
            worker.executor.shutdown(kill_workers=True)
