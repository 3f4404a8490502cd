"""The one family of exceptions, and the one kind of warning."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class RtqmcError(Exception):
    """Base of every error that rtqmc raises on purpose."""


class InputError(RtqmcError, ValueError):
    """Input that cannot be used. The message names the place, the cause and the mend."""


class SampleError(InputError):
    """One sample could not be computed. `index` is its position among the samples passed."""

    def __init__(self, cause: str, index: int, sample: str | None = None) -> None:
        super().__init__(cause, index, sample)
        self.cause, self.index, self.sample = cause, index, sample

    def __str__(self) -> str:
        return f"{self.sample or f'sample {self.index}'}: {self.cause}"


class RtqmcWarning(UserWarning):
    """The result is what was asked for, but may not be what was meant."""


def warn(message: str) -> None:
    """Issue an `RtqmcWarning`."""
    warnings.warn(message, RtqmcWarning, stacklevel=3)


@contextmanager
def quietly() -> Iterator[None]:
    """No `RtqmcWarning` from the block: for models that are the package's own aids, not what a user asked for."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RtqmcWarning)
        yield


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place`, such as a file or a key, in front of any input error raised inside."""
    try:
        yield
    except SampleError as error:
        raise SampleError(error.cause, error.index, f"{place}: {error.sample or 'the sample'}") from None
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
