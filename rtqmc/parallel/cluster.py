"""Workers on a Dask cluster. Nothing passes through a file system."""

import time
from concurrent.futures import CancelledError
from typing import Any

from rtqmc.base.errors import InputError, warn
from rtqmc.parallel.parcel import Parcel, run_parcel

_CONNECT_SECONDS = 4
_PATIENCE_SECONDS = 5


class Cluster:
    """A `distributed.Client`, or the address of a scheduler to connect to.

    Dask itself reruns the tasks of a worker that dies, but gives up on any that were queued on several such, so
    those are sent again. Scattered data it cannot make again: if their last holder dies, the tasks that need them
    are cancelled, and then the job is scattered afresh.
    """

    def __init__(self, client: Any) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                'a Dask scheduler needs the cluster extra. In a checkout of rtqmc run: pip install ".[cluster]"'
            ) from None
        self.lost: tuple[type[BaseException], ...] = (CancelledError, distributed.KilledWorker)
        self._is_own = isinstance(client, str)
        try:
            self._client = (
                distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False) if self._is_own else client
            )
        except (OSError, ValueError, TypeError, RuntimeError):
            raise InputError(
                f"no Dask scheduler answers at {client!r}. Check that one is running, and give its address "
                "as tcp://HOST:PORT."
            ) from None
        self._scattered: dict[str, Any] = {}

    def size(self) -> int:
        """The threads of all workers now, which may come and go."""
        return max(1, sum(self._client.nthreads().values()))

    def submit(self, parcel: Parcel, live_keys: frozenset[str], argument: Any, again: bool) -> Any:
        """Start a task. Dask copies the job from worker to worker, once to each."""
        self._scattered = {key: held for key, held in self._scattered.items() if key in live_keys}
        if parcel.key not in self._scattered or self._scattered[parcel.key].status != "finished":
            self._await_a_worker()
            (self._scattered[parcel.key],) = self._client.scatter([parcel.contents], hash=False, broadcast=True)
        held = self._scattered[parcel.key]
        return self._client.submit(_run, parcel.key, held, _Opaque(live_keys, argument), pure=False)

    def _await_a_worker(self) -> None:
        """`scatter` gives up after seconds, and a batch queue may take hours to start a worker."""
        start, has_warned = time.monotonic(), False
        while not self._client.nthreads():
            if not has_warned and time.monotonic() - start > _PATIENCE_SECONDS:
                warn("the Dask scheduler has no workers yet. The run waits for one.")
                has_warned = True
            time.sleep(0.2)

    def result(self, future: Any) -> Any:
        """Wait for a task."""
        return future.result()

    def close(self) -> None:
        """Release the jobs, and the connection if it was made here."""
        self._scattered.clear()
        if self._is_own:
            self._client.close()


class _Opaque:
    """Keeps Dask from looking for tasks and keys inside tuples and sets."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments


def _run(key: str, contents: bytes, rest: _Opaque) -> Any:
    return run_parcel(key, contents, *rest.arguments)
