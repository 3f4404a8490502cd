"""A job travels to each worker once, and stays there under a key."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import cloudpickle

from rtqmc.base.errors import InputError, RtqmcError
from rtqmc.base.memory import prepare_for_ulimit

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
