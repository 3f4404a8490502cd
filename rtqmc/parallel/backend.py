"""What a pool, an executor and a Dask cluster have in common."""

from typing import Any, Protocol

from rtqmc.parallel.job import PickledJob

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
