"""The entry point. It imports nothing heavy, so `--help` answers at once."""

import io
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, redirect_stderr, redirect_stdout
from importlib import import_module
from types import FrameType
from typing import Any, TextIO

from rtqmc.base.errors import InputError, RtqmcError, RtqmcWarning
from rtqmc.base.files import NotWrittenWarning, cannot_write
from rtqmc.base.text import printable
from rtqmc.cli.arguments import build_parser

FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130
_LIBRARY_BYTES = 300e6  # of address space, with the BLAS buffers


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and give its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    words, output = list(sys.argv[1:] if arguments is None else arguments), GuardedStream(sys.stdout)
    with redirect_stdout(output), redirect_stderr(GuardedStream(sys.stderr)):
        try:
            with _reliable_interrupts():
                status = _run_command(words)
            if output.failure is not None:
                raise cannot_write("the standard output", output.failure)
            return status
        except RtqmcError as error:
            _say(f"error: {error}")
            return _BAD_INPUT if isinstance(error, InputError) else FAILED
        except KeyboardInterrupt:
            resumes = words and words[0] in ("run", "paper", "compare", "sensitivity")
            _say("interrupted." + (" Run the same command, without --overwrite, to resume." if resumes else ""))
            return _INTERRUPTED
        except BrokenPipeError:  # the reader has all it wants
            return FAILED
        except Exception as error:
            if not _is_out_of_memory(error):
                raise
            _say(
                "error: out of memory. Lower --memory or --workers, use fewer cells or modes, or give the run more "
                "memory."
            )
            return _BAD_INPUT


def _run_command(words: list[str]) -> int:
    options = build_parser().parse_args(words)
    options.words, options.warnings = words, []  # a report records both
    unwritten = []

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if isinstance(message, NotWrittenWarning):
            unwritten.append(str(message.path))
        if str(message) not in options.warnings:
            options.warnings.append(str(message))
            _say(f"warning: {message}")

    _prepare_for_numpy()
    uses_dask = getattr(options, "scheduler", None) is not None
    with warnings.catch_warnings(), _without_logs() if uses_dask else nullcontext():
        warnings.simplefilter("always", RtqmcWarning)
        warnings.showwarning = show_warning
        status = int(_command(options.command)(options))
    if unwritten:
        raise InputError(f"{unwritten[0]} was not written. Fix the cause above, and run the same command again.")
    return status


def _command(name: str) -> Any:
    """Import the function that runs a command."""
    if name in ("init", "mesh", "run", "solve", "lattice"):
        return import_module(f"rtqmc.cli.{name}").run
    return getattr(import_module("rtqmc.cli.analyses"), f"run_{name}")


def _prepare_for_numpy() -> None:
    """OpenBLAS hangs or aborts as it loads, if a limit denies it a buffer or a thread for each core."""
    if "numpy" in sys.modules:
        return
    from rtqmc.base.memory import require_address_space

    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # rtqmc computes on one thread a process anyway
    require_address_space("loading NumPy and SciPy", _LIBRARY_BYTES)


@contextmanager
def _without_logs() -> Iterator[None]:
    """Dask logs a traceback for each broken connection. The run reports those that matter in its own words."""
    before = logging.root.manager.disable
    logging.disable()
    try:
        yield
    finally:
        logging.disable(before)


def _is_out_of_memory(error: Exception) -> bool:
    """Under a `ulimit`, a lack of memory also shows as a library that cannot load or a thread that cannot start."""
    from rtqmc.base.memory import is_near_ulimit

    return isinstance(error, MemoryError) or is_near_ulimit()


def _say(message: str) -> None:
    print(f"rtqmc: {printable(message)}", file=sys.stderr)


# --- Standard output and error may be files on a full disk. That must not cost a run its other files.


class GuardedStream:
    """Drops all text once a write has failed, and keeps that `failure`. A pipe that its reader closed still raises."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream or io.StringIO()  # the shell may have closed it
        self.failure: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        """Write and flush, so that a failure shows here."""
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError as error:
            # Python flushes once more as it exits, and would complain.
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
            if isinstance(error, BrokenPipeError):
                raise
            self.failure = error
        return len(text)


# --- Makes sure that Ctrl-C ends a command.
#
# Python raises `KeyboardInterrupt` in whatever code is running. A compiled module that is loading may swallow it, or
# turn it into an `ImportError`, and a finalizer can only print it. So it is held back while such a module loads, and
# raised again and again until it takes effect.

_SECONDS_BETWEEN_TRIES = 0.05


class _Interrupt(KeyboardInterrupt):
    """A subclass, since Python ignores the exit status once a plain `KeyboardInterrupt` has passed through `exec`.

    That happens if Ctrl-C is pressed while a dataclass is being made.
    """


@contextmanager
def _reliable_interrupts() -> Iterator[None]:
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
