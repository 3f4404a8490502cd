"""Makes sure that Ctrl-C ends a command.

Python raises `KeyboardInterrupt` in whatever code is running. A compiled module that is loading may swallow it, or turn
it into an `ImportError`, and a finalizer can only print it. So it is held back while such a module loads, and raised
again and again until it takes effect.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_SECONDS_BETWEEN_TRIES = 0.05


class _Interrupt(KeyboardInterrupt):
    """If its base class passes through `exec`, as in making a dataclass, Python ignores the command's exit status."""


@contextmanager
def reliable_interrupts() -> Iterator[None]:
    """After Ctrl-C, the block ends with a `KeyboardInterrupt`. A second Ctrl-C also cuts its clean-up short."""
    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (is_ours and hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()):
        yield
        return
    outer_alarm, report_unraisable = signal.getsignal(signal.SIGALRM), sys.unraisablehook
    is_pressed = is_over = False

    def on_ctrl_c(number: int, frame: FrameType | None) -> None:
        nonlocal is_pressed
        if is_over:
            return
        if is_pressed:
            raise _Interrupt
        is_pressed = True
        sys.unraisablehook = on_unraisable
        signal.signal(signal.SIGALRM, try_to_interrupt)
        signal.setitimer(signal.ITIMER_REAL, _SECONDS_BETWEEN_TRIES, _SECONDS_BETWEEN_TRIES)
        try_to_interrupt(number, frame)

    def try_to_interrupt(number: int, frame: FrameType | None) -> None:
        if not (is_over or _is_cleaning_up() or _is_loading_compiled(frame)):
            raise _Interrupt

    def on_unraisable(unraisable: Any) -> None:
        if not isinstance(unraisable.exc_value, _Interrupt):
            report_unraisable(unraisable)

    signal.signal(signal.SIGINT, on_ctrl_c)
    try:
        yield
    finally:
        is_over = True
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if is_pressed:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, outer_alarm)
            sys.unraisablehook = report_unraisable
            raise _Interrupt


def _is_loading_compiled(frame: FrameType | None) -> bool:
    while frame is not None and not frame.f_code.co_qualname.startswith("ExtensionFileLoader."):
        frame = frame.f_back
    return frame is not None


def _is_cleaning_up() -> bool:
    """Whether an interrupt is on its way out, so that the code now running may be saving a checkpoint."""
    error = sys.exception()
    while error is not None and not isinstance(error, _Interrupt):
        error = error.__context__
    return error is not None
