"""Standard output and error may be files on a full disk. That must not cost a run its other files."""

import io
import os
from typing import Any, TextIO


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
