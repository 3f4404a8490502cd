"""An output folder belongs to one study, and to one run at a time."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from rtqmc.base.errors import InputError
from rtqmc.base.files import write_json, writing
from rtqmc.base.locks import locked
from rtqmc.base.text import read_text
from rtqmc.mesh import Mesh
from rtqmc.mesh.earlier import is_mesh_of
from rtqmc.qmc.checkpoint import as_begun, changes, differences

MARKER = "rtqmc-study.json"
_RESULTS = Path("results")
_OWN_STEMS = ("convergence", "solution", "distributions")
_LONGEST_NAME = 60
_DAMAGED = (ValueError, KeyError, TypeError)  # what reading a marker may raise
_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


def file_stem(name: str) -> str:
    """A safe file name for a user's name. If that needs any change, a hash keeps it apart from others."""
    stem = re.sub(r"[^A-Za-z0-9_-]+", "_", name).strip("_-")[:_LONGEST_NAME]
    return stem if stem == name and not _WINDOWS_DEVICES.fullmatch(stem) else f"{stem or 'output'}-{_digest(name)}"


def _folder_stem(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:_LONGEST_NAME]


def default_folders(name: str) -> list[Path]:
    """The folders under `results/` that any command may have made for a study of this name."""
    return sorted(_RESULTS.glob(f"{_folder_stem(name)}*"))


def default_folder(name: str, study: Mapping[str, Any], mesh: Mesh, may_be_older: bool) -> Path:
    """A folder under `results/`, named by the study and a short hash; or the one that an earlier release named."""
    stem = _folder_stem(name)
    path, study = _RESULTS / f"{stem}-{_digest(study)}", json.loads(json.dumps(study))
    if may_be_older and not path.exists():
        for older in sorted(path.parent.glob(f"{stem}-{'?' * 8}")):
            with suppress(*_DAMAGED):
                held, _ = _read_marker(older)
                if not any(differences(held, as_begun(study, held, False, partial(is_mesh_of, mesh)))):
                    return older
    return path


def _read_marker(folder: Path) -> tuple[dict[str, Any], list[str]]:
    """The study that a folder holds, and its files."""
    marker = json.loads(read_text(folder / MARKER))
    return dict(marker["study"]), [str(name) for name in marker["files"]]


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:8]


def _remove(file: Path) -> None:
    with writing(file):
        file.unlink(missing_ok=True)


class Folder:
    """Keeps a list of the files that it hands out, and never replaces or removes any other."""

    def __init__(self, path: Path, study: Mapping[str, Any], mesh: Mesh, overwrite: bool, insists: bool) -> None:
        self.path, self._study, self._overwrite = path, json.loads(json.dumps(study)), overwrite
        self._files: list[str] = []
        self._stems: dict[tuple[str, str], str] = {}
        held, files = self._held()
        if held is not None and not overwrite:
            self._study = as_begun(self._study, held, insists, partial(is_mesh_of, mesh))
        if overwrite:
            for name in (*files, *(file.name for file in path.glob("checkpoint-*.npz") if held is not None)):
                _remove(path / Path(name).name)
        elif held is not None and (changed := list(differences(held, self._study))):
            raise self._refusal(f"holds a different study ({changes(held, changed)})")
        else:
            self._files = files
        self.file("result.json")

    def _held(self) -> tuple[Any, list[str]]:
        if not (self.path / MARKER).exists():
            return None, []
        try:
            return _read_marker(self.path)
        except _DAMAGED:
            if self._overwrite:
                return {}, ["checkpoint.npz"]
            raise self._refusal(f"has a damaged {MARKER}") from None

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"the folder {self.path} {cause}. Choose another with --out, or pass --overwrite.")

    def file(self, name: str) -> Path:
        """The path for one of the run's files."""
        return self.files([name])[0]

    def files(self, names: Sequence[str]) -> list[Path]:
        """The same for many."""
        known = set(self._files)
        new = [name for name in names if name not in known]
        for name in filter(self.is_foreign, new):
            raise self._refusal(f"already has a file {name} that is not this study's")
        if new:
            self._files += new
            write_json(self.path / MARKER, {"format": 1, "study": self._study, "files": self._files})
        return [self.path / name for name in names]

    def is_foreign(self, name: str) -> bool:
        """Whether someone else's file stands in the way. A checkpoint says for itself which study it belongs to."""
        is_free = name in self._files or self._overwrite or name.startswith("checkpoint")
        return not is_free and (self.path / name).exists()

    def holds(self, name: str) -> bool:
        """Whether one of the run's own files is there."""
        return name in self._files and (self.path / name).exists()

    def discard(self, name: str) -> None:
        """Remove a file, if it is one of the run's own."""
        if self.holds(name):
            _remove(self.path / name)

    def discard_all(self, start: str) -> None:
        """Remove the run's own files whose names start so."""
        for name in self._files:
            if name.startswith(start):
                _remove(self.path / Path(name).name)

    def stem_for(self, name: str, suffix: str = "") -> str:
        """A file stem for an output that no other file has, even where case is ignored."""
        if (name, suffix) not in self._stems:
            stem, taken = file_stem(name + suffix), {*_OWN_STEMS, *map(str.casefold, self._stems.values())}
            if stem.casefold() in taken or stem.casefold().startswith("checkpoint"):
                stem = f"output-{stem}-{_digest(name + suffix)}"
            self._stems[name, suffix] = stem
        return self._stems[name, suffix]


@contextmanager
def open_folder(path: Path, study: Mapping[str, Any], mesh: Mesh, overwrite: bool, insists: bool) -> Iterator[Folder]:
    """The folder, held against other runs. One from before `accelerate` will do, unless the run `insists` on it."""
    if path.is_file():
        raise InputError(f"{path} is a file, so results cannot be written into it. Give --out a folder.")
    with locked(path / ".lock", path):
        yield Folder(path, study, mesh, overwrite, insists)
