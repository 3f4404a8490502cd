"""The one family of exceptions, and the one kind of warning."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager


class RtqmcError(Exception):
    """Base of every error that rtqmc raises on purpose.

    >>> issubclass(InputError, RtqmcError)
    True
    """


class InputError(RtqmcError, ValueError):
    """Input that cannot be used. The message names the place, the cause and the remedy.

    >>> import rtqmc
    >>> try:
    ...     rtqmc.builtin_mesh("sqare")
    ... except InputError as error:
    ...     print("square" in str(error))
    True
    """


class SampleError(InputError):
    """One sample could not be computed. `index` is its position among the samples passed.

    Args:
        cause: What went wrong, and the remedy.
        index: The sample's position.
        sample: Words that name it, if there are better ones than its position.
        y: Its parameters, for `Model.solve`, if it is a sample of a run.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> try:
    ...     model.solve([[0.0], [5000.0]])
    ... except SampleError as error:
    ...     print(error.index)
    1
    """

    def __init__(self, cause: str, index: int, sample: str | None = None, y: Sequence[float] | None = None) -> None:
        super().__init__(cause, index, sample)
        self.cause, self.index, self.sample, self.y = cause, index, sample, y

    def __str__(self) -> str:
        return f"{self.sample or f'sample {self.index}'}: {self.cause}"


class RtqmcWarning(UserWarning):
    """The result is what was asked for, but may not be what was meant.

    Python's filters can make every one an error:

    >>> import warnings, rtqmc
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", RtqmcWarning)
    ...     rtqmc.integrate(lambda y: y[:, 0] ** 2, dimension=1, points=16, tolerance=1e-12)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    rtqmc.base.errors.RtqmcWarning: the tolerance was not reached...
    """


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
        raise SampleError(error.cause, error.index, f"{place}: {error.sample or 'the sample'}", error.y) from None
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
