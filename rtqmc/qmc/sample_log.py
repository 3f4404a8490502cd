"""Every sample's values, on disk: first as rows of raw numbers that a run appends to, and at last as CSV."""

import csv
import hashlib
import io
import json
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError
from rtqmc.base.files import NotWrittenWarning, replacing, require_writable, writing
from rtqmc.base.spreadsheets import as_text
from rtqmc.qmc.moments import PARAMETERS, WEIGHT

FIRST_HEADINGS = ("sample", "weight")
_TAG_BYTES, _NUMBERS_A_BLOCK = 32, 2**18


@dataclass(frozen=True)
class SampleTable:
    """A CSV file at `path`. After `FIRST_HEADINGS`, it has the `inputs` that the first parameters give, by name.

    Then come the components of the quantities whose keys are those of `labels`. Each is a name, or one for each
    place along its first axis.
    """

    path: Path
    input_names: Sequence[str]
    inputs: Callable[[Floats], Mapping[str, Floats]]
    labels: Mapping[str, str | Sequence[str]]


class SampleLog:
    """The rows of a `table` in a binary `file`. A tag at its start ties it to a run, and its headings follow that.

    If a write fails, the run goes on with a warning: on a full disk, stopping would lose its sums too.
    """

    def __init__(self, table: SampleTable, file: io.BufferedRandom) -> None:
        self.table, self._file = table, file
        self._headings: list[str] = []

    def resume(self, identity: Any, samples: int) -> bool:
        """Keep the first `samples` rows, if it has them from a run with this `identity`. Else start it afresh."""
        tag = hashlib.sha256(json.dumps([identity, self.table.labels], sort_keys=True).encode()).digest()
        self._file.seek(0)
        if samples and self._file.read(_TAG_BYTES) == tag and (line := self._file.readline()).endswith(b"\n"):
            self._headings = json.loads(line)
            size = self._file.tell() + 8 * samples * len(self._headings)
            if self._file.seek(0, os.SEEK_END) >= size:
                self._file.seek(self._file.truncate(size))
                return True
        self._headings = []
        self._file.seek(self._file.truncate(0))
        self._write(tag)
        return not samples

    def append(self, numbers: Any, samples: Mapping[str, Floats]) -> None:
        """Add a chunk's samples."""
        inputs = self.table.inputs(samples[PARAMETERS].T).values()
        parts = [samples[key].reshape(-1, len(numbers)) for key in self.table.labels]
        if not self._headings:
            names = (_components(label, samples[key].shape[:-1]) for key, label in self.table.labels.items())
            self._headings = [*FIRST_HEADINGS, *self.table.input_names, *(name for part in names for name in part)]
            self._write(json.dumps(self._headings).encode() + b"\n")
        self._write(np.vstack([numbers, samples[WEIGHT], *inputs, *parts]).T.astype("<f8").tobytes())

    def sync(self) -> None:
        """Force the rows to the disk, before a checkpoint counts on them."""
        if not self._file.closed:
            with self._giving_up_on_failure():
                os.fsync(self._file.fileno())

    def write_csv(self) -> None:
        """Write the table, with weights that sum to 1."""
        if self._file.closed:
            return
        try:
            self._write_csv()
        except InputError as error:
            warnings.warn(NotWrittenWarning(self.table.path, error), stacklevel=2)

    def _write_csv(self) -> None:
        total = sum(block[:, 1].sum() for block in self._blocks())
        line = io.StringIO()
        csv.writer(line, lineterminator="\n").writerow(map(as_text, _distinct(self._headings)))
        # A spreadsheet needs the mark to read UTF-8, but scripts trip over it. So it is there only if needed.
        encoding = "utf-8" if line.getvalue().isascii() else "utf-8-sig"
        row = ",".join(["%d"] + ["%r"] * (len(self._headings) - 1)) + "\n"
        with replacing(self.table.path) as temporary, temporary.open("w", encoding=encoding, newline="") as file:
            file.write(line.getvalue())
            for block in self._blocks():
                block[:, 1] /= total
                file.write(row * len(block) % tuple(block.ravel().tolist()))

    def _blocks(self) -> Iterator[Floats]:
        self._file.seek(_TAG_BYTES + len(json.dumps(self._headings)) + 1)
        width = len(self._headings)
        while raw := self._file.read(8 * width * max(1, _NUMBERS_A_BLOCK // width)):
            yield np.frombuffer(raw, "<f8").reshape(-1, width).copy()

    def _write(self, raw: bytes) -> None:
        if not self._file.closed:
            with self._giving_up_on_failure():
                self._file.write(raw)
                self._file.flush()

    @contextmanager
    def _giving_up_on_failure(self) -> Iterator[None]:
        """Rows with a gap are of no use, so their disk space goes to the checkpoint and the result."""
        try:
            with writing(self.table.path):
                yield
        except InputError as error:
            with suppress(OSError), self._file.raw as unbuffered:  # closing the buffer would try its write again
                unbuffered.truncate(0)
            warnings.warn(NotWrittenWarning(self.table.path, error), stacklevel=2)


def log_beside(checkpoint: Path) -> Path:
    """Where the rows of the run with this checkpoint are kept."""
    return checkpoint.with_name(checkpoint.name + ".samples")


@contextmanager
def open_log(table: SampleTable, checkpoint: Path | None) -> Iterator[SampleLog]:
    """A log beside the checkpoint, or else a nameless one beside the table."""
    require_writable(table.path)
    if checkpoint is None:
        file = tempfile.TemporaryFile(dir=table.path.parent)  # noqa: SIM115
    else:
        with writing(path := log_beside(checkpoint)):
            path.touch()
            file = path.open("r+b")
    with file:
        yield SampleLog(table, file)


def _components(label: str | Sequence[str], shape: tuple[int, ...]) -> Sequence[str]:
    labels, rest = ([label], shape) if isinstance(label, str) else (label, shape[1:])
    return [each + "".join(f"[{i}]" for i in index) for each in labels for index in np.ndindex(rest)]


def _distinct(headings: Sequence[str]) -> list[str]:
    """A heading that is taken gets a number."""
    taken: dict[str, None] = {}
    for heading in headings:
        count, name = 1, heading
        while name in taken:
            count += 1
            name = f"{heading} ({count})"
        taken[name] = None
    return list(taken)
