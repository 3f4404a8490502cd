"""The connection to a Dask scheduler, and what it says of its workers. No question to it waits for ever."""

import asyncio
import time
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from rtqmc.base.errors import InputError, RtqmcError, warn

RESUME = "a run with a checkpoint then resumes."

_CONNECT_SECONDS = 4
_ANSWER_SECONDS = 120
_REFRESH_SECONDS = 0.5
_PATIENCE_SECONDS = 5
_GIVE_UP_SECONDS = 600
_MORE_MEMORY = "Raise the workers' memory limit, or lower the memory budget"


class Scheduler:
    """`choice` is a `distributed.Client`, or an address to connect to."""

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
            raise RtqmcError(f"{cause}. {remedy}; {RESUME}")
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
        f"Connect to a running one; {RESUME}"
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
