"""Worker processes on this machine."""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import current_process, resource_tracker
from typing import Any

import loky
import psutil

from rtqmc.parallel.backend import TASKS_PER_WORKER, CannotStartError, JobMissingError, PickledJob, run_job

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_THREADS_PER_WORKER = 4  # two in the worker, and two here that serve it
_SECONDS_TO_END = 5  # a child that the user forked may hold the pipe open
_TRACKERS = 2  # processes that clean up after the workers
# What the system raises when it has no semaphores, or no more processes, threads or file descriptors.
_START_FAILURES = (OSError, RuntimeError, ImportError)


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
def interrupts_held() -> Iterator[None]:
    """Ctrl-C waits until a worker has started, which would otherwise end with a traceback of its own."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread() and callable(signal.getsignal(signal.SIGINT)):
            # Any other thread may receive the signal, so a mask alone does not keep its handler from running here.
            held_back = stack.enter_context(ExitStack())
            handler = signal.signal(signal.SIGINT, lambda number, _: held_back.callback(signal.raise_signal, number))
            stack.callback(signal.signal, signal.SIGINT, handler)
        if hasattr(signal, "pthread_sigmask"):  # the worker inherits the mask
            resource_tracker.ensure_running()  # starting it later would lift the mask
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield


def _spare_threads(wanted: int) -> int:
    """How many of `wanted` threads can start. A limit on processes counts threads too.

    This is tried first because loky starts one thread from another, and waits for ever if that fails.
    """
    is_over = threading.Event()
    threads = []
    try:
        with suppress(RuntimeError):
            for _ in range(wanted):
                thread = threading.Thread(target=is_over.wait, daemon=True)
                thread.start()
                threads.append(thread)
    finally:
        is_over.set()
    for thread in threads:
        thread.join()
    return len(threads)


class _Worker:
    """One process. With an executor each, it is known who holds which job, and a death costs only its tasks."""

    def __init__(self) -> None:
        self._executor: Any = None
        self._keys: frozenset[str] = frozenset()
        self._tasks: list[Future[Any]] = []

    def backlog(self) -> int:
        self._tasks = [task for task in self._tasks if not task.done()]
        return len(self._tasks)

    def submit(self, job: PickledJob, live_keys: frozenset[str], argument: Any, again: bool) -> Future[Any]:
        """Send a task. The process starts with its first one."""
        if self._executor is None:
            self._executor = loky.ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD)
        contents = None if job.key in self._keys and not again else job.contents
        with interrupts_held():
            self._tasks.append(self._executor.submit(run_job, job.key, live_keys, argument, contents))
        # Only the worker may hold this end. Else half a result from one that is killed would be waited for for ever.
        self._executor._result_queue._writer.close()
        self._keys = self._keys & live_keys | {job.key}
        return self._tasks[-1]

    def close(self) -> None:
        if self._executor is None:
            return
        queue = self._executor._call_queue
        try:
            self._executor.shutdown(kill_workers=True)
        except RuntimeError:  # the thread that would end the process never started
            for process in self._executor._processes.values():
                process.terminate()
                process.join()
        # loky leaves running the daemon thread that sends the tasks, which frees the queue's semaphores as it ends. If
        # Python exits meanwhile, they are reported as leaked.
        if queue is not None and queue._thread is not None and queue._thread.is_alive():
            queue.close()
            queue._reader.close()  # or the thread may wait for ever to send the rest of a large job
            queue._thread.join(_SECONDS_TO_END)


class Pool:
    """Up to `count` processes, started by loky, which does not run the caller's script again."""

    lost: tuple[type[BaseException], ...] = (BrokenExecutor, JobMissingError)

    def __init__(self, count: int) -> None:
        if current_process().daemon:
            raise CannotStartError("this process is daemonic, as the workers of a multiprocessing.Pool are")
        spare = _spare_threads(_TRACKERS + _THREADS_PER_WORKER * count)
        count = (spare - _TRACKERS) // _THREADS_PER_WORKER
        if count < 2:
            raise CannotStartError("the system allows too few processes or threads; see ulimit -u and -v")
        self._workers = [_Worker() for _ in range(count)]

    def capacity(self) -> int:
        """A few tasks for each process."""
        return TASKS_PER_WORKER * len(self._workers)

    def submit(self, job: PickledJob, live_keys: frozenset[str], argument: Any, again: bool) -> Future[Any]:
        """Give the task to the least busy worker. Replace one that has died, and do without one that cannot start."""
        while True:
            worker = min(self._workers, key=_Worker.backlog)
            try:
                return worker.submit(job, live_keys, argument, again)
            except BrokenExecutor:
                worker.close()
                self._workers[self._workers.index(worker)] = _Worker()
            except _START_FAILURES as error:
                worker.close()
                self._workers.remove(worker)
                if not self._workers:
                    raise CannotStartError(str(error)) from None

    def result(self, future: Future[Any]) -> Any:
        """Wait for a task."""
        return future.result()

    def close(self) -> None:
        """End the processes at once."""
        for worker in self._workers:
            worker.close()
