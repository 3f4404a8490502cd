"""The entry point. It imports nothing heavy, so `--help` answers at once."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from rtqmc.base.errors import InputError, RtqmcError, RtqmcWarning
from rtqmc.base.text import printable
from rtqmc.cli.arguments import build_parser

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and give its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    options, shown = build_parser().parse_args(arguments), set()

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            _say(f"warning: {message}")

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", RtqmcWarning)
            warnings.showwarning = show_warning
            return int(import_module(f"rtqmc.cli.{options.command}").run(options))
    except RtqmcError as error:
        _say(f"error: {error}")
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except MemoryError:
        _say("error: out of memory. Lower --memory or --workers, or use fewer cells or modes.")
        return BAD_INPUT
    except KeyboardInterrupt:
        resumes = options.command in ("run", "paper", "compare")
        _say("interrupted." + (" Run the same command, without --overwrite, to resume." if resumes else ""))
        return INTERRUPTED
    except BrokenPipeError:  # the reader has all it wants; keep Python's last flush from complaining
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED


def _say(message: str) -> None:
    print(f"rtqmc: {printable(message)}", file=sys.stderr)
