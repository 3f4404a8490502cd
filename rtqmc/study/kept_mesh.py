"""Keep a mesh that was made from an outline, so that a run resumes on it even if the mesher has changed."""

import hashlib
import json
import zipfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rtqmc.base.errors import InputError
from rtqmc.base.files import replacing
from rtqmc.base.text import read_bytes
from rtqmc.mesh import Mesh
from rtqmc.mesh.cells import kind_of
from rtqmc.mesh.frame import Frame
from rtqmc.mesh.limits import LARGEST_FILE
from rtqmc.mesh.topology import find_facets

_SIDECARS = (".dbf", ".prj")


class KeptMesh:
    """The mesh of one study's outline, which an earlier run may have left in one of some `folders`."""

    def __init__(self, folders: Iterable[Path] = ()) -> None:
        self._folders = list(folders)
        self.name = ""
        self.mesh: Mesh | None = None

    def choose(self, fresh: Mesh, arguments: Mapping[str, Any]) -> Mesh:
        """The mesh that was made from the same keys and files before, or else the fresh one."""
        recipe = json.dumps(arguments, sort_keys=True, default=_contents)
        self.name = f"outline-{hashlib.sha256(recipe.encode()).hexdigest()[:16]}.npz"
        file = next((folder / self.name for folder in self._folders if (folder / self.name).is_file()), None)
        self.mesh = fresh if file is None else _read(file, fresh)
        return self.mesh

    def write(self, path_for: Callable[[str], Path]) -> None:
        """Write the mesh bit for bit, if the study has an outline."""
        if (mesh := self.mesh) is None:
            return
        names = {"regions": list(mesh.regions), "boundaries": list(mesh.boundaries)}
        about = names | {"format": 1, "corner": mesh.frame.corner, "repairs": mesh.repairs, "digest": mesh.digest}
        sets = [*mesh.regions.values(), *(mesh.fem.facets[:, facets] for facets in mesh.boundaries.values())]
        with replacing(path_for(self.name)) as temporary, temporary.open("wb") as file:
            np.savez(file, *sets, about=json.dumps(about), points=mesh.fem.p, cells=mesh.fem.t)


def _contents(value: object) -> str:
    """What stands for a file: its bytes, wherever it lies."""
    if not isinstance(value, Path):
        return str(value)
    endings = (
        [each for ending in _SIDECARS for each in (ending, ending.upper())] if value.suffix.lower() == ".shp" else []
    )
    files = [value, *filter(Path.is_file, map(value.with_suffix, endings))]
    return " ".join(hashlib.sha256(read_bytes(file, LARGEST_FILE)).hexdigest() for file in files)


def _read(file: Path, fresh: Mesh) -> Mesh:
    try:
        with np.load(file, allow_pickle=False) as arrays:
            about = json.loads(str(arrays["about"]))
            fem = kind_of(fresh.fem).make_fem(arrays["points"], arrays["cells"])
            sets = (arrays[f"arr_{index}"] for index in range(len(arrays)))
            regions = {name: next(sets) for name in about["regions"]}
            boundaries = {name: find_facets(fem.facets, next(sets)) for name in about["boundaries"]}
        frame, repairs = Frame(fresh.frame.axes, tuple(about["corner"])), tuple(about["repairs"])
        mesh = replace(fresh, fem=fem, frame=frame, regions=regions, boundaries=boundaries, repairs=repairs)
        if mesh.digest == about["digest"]:
            return mesh
    except (OSError, EOFError, ValueError, LookupError, TypeError, zipfile.BadZipFile):
        pass
    raise InputError(f"the mesh that was kept in {file} is damaged. Delete that file, and the mesh is made again.")
