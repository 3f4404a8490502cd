"""One BLAS thread, so that the bits of a result do not depend on the number of cores."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS before the controller looks for libraries)
from threadpoolctl import ThreadpoolController

_lock = Lock()
_limits: list[Any] = []  # one entry for each open block, in any thread


@cache
def _controller() -> Any:
    return ThreadpoolController()


def _hand_over() -> None:
    """From threadpoolctl 3.8 on, OpenBLAS obeys only the thread that last set a limit, until that ends a `with`."""
    with _controller().limit():
        pass


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread. The limit is process-wide, so the last block to close lifts it."""
    with _lock:
        _limits.append(_limits[0] if _limits else _controller().limit(limits=1, user_api="blas"))
        if len(_limits) == 1:
            _hand_over()
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()
                _hand_over()
