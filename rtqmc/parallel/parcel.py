"""A job travels to each worker once, and stays there under a key."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Protocol
from uuid import uuid4

import cloudpickle

from rtqmc.base.errors import InputError

Job = Callable[[Any], Any]

_unpacked: dict[str, Job] = {}


class ParcelMissingError(Exception):
    """The worker has not been sent the job."""


@dataclass(frozen=True)
class Parcel:
    """A pickled job. cloudpickle lets it hold lambdas, and functions from a notebook or script."""

    key: str
    contents: bytes

    @classmethod
    def of(cls, job: Job) -> "Parcel":
        """Pack a job."""
        try:
            return cls(uuid4().hex, cloudpickle.dumps(job))
        except Exception as error:
            raise InputError(
                f"a function of the study cannot be sent to the workers ({error}). "
                "Keep open files and locks out of it, or pass workers=1."
            ) from error


def run_parcel(key: str, contents: bytes | None, live_keys: frozenset[str], argument: Any) -> Any:
    """In a worker: run the job of that key, and drop the jobs that are over."""
    for stale in set(_unpacked) - live_keys:
        _unpacked.pop(stale, None)
    job = _unpacked.get(key)
    if job is None:
        if contents is None:
            raise ParcelMissingError
        job = _unpacked[key] = cloudpickle.loads(contents)
    return job(argument)


class Backend(Protocol):
    """Somewhere that parcels run. `lost` holds the errors which mean that a task may just be sent again."""

    lost: tuple[type[BaseException], ...]

    def size(self) -> int:
        """How many tasks can run at once."""

    def submit(self, parcel: Parcel, live_keys: frozenset[str], argument: Any, again: bool) -> Future[Any]:
        """Start a task. `again` says that an earlier attempt was lost."""

    def result(self, future: Future[Any]) -> Any:
        """Wait for a task."""

    def close(self) -> None:
        """Stop whatever this backend started."""
