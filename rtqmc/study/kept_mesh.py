"""Keep a mesh that was made from an outline, so that a run resumes on it even if the mesher has changed."""

import hashlib
import json
import warnings
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rtqmc.base.errors import InputError, RtqmcWarning, warn
from rtqmc.base.files import replacing
from rtqmc.base.text import read_bytes
from rtqmc.mesh import Mesh
from rtqmc.mesh.cells import TRIANGLE
from rtqmc.mesh.frame import Frame
from rtqmc.mesh.limits import LARGEST_FILE
from rtqmc.mesh.outline import outline_mesh
from rtqmc.mesh.topology import find_facets

# A GeoPackage that is open in a GIS has its latest edits in the log beside it.
_SIDECARS = {".shp": (".dbf", ".DBF", ".prj", ".PRJ"), ".gpkg": (".gpkg-wal",)}


class KeptMesh:
    """The mesh of one study's outline, which an earlier run may have left in one of some `folders`.

    `name` is that of its file, and is empty if the study has no outline.
    """

    def __init__(self, folders: Iterable[Path] = ()) -> None:
        self._folders = list(folders)
        self.name = ""

    def mesh_for(self, arguments: Mapping[str, Any]) -> Mesh:
        """What `outline_mesh` gave for the same arguments and files before, or else what it gives now."""
        recipe = json.dumps(arguments, sort_keys=True, default=_contents)
        self.name = f"outline-{hashlib.sha256(recipe.encode()).hexdigest()[:16]}.npz"
        file = next((folder / self.name for folder in self._folders if (folder / self.name).is_file()), None)
        self._mesh, self._warnings = _made(arguments) if file is None else _read(file)
        for message in self._warnings:
            warn(message)
        return self._mesh

    def write(self, path: Path) -> None:
        """Write the mesh bit for bit."""
        mesh = self._mesh
        about: dict[str, Any] = {
            "format": 1,
            "regions": list(mesh.regions),
            "boundaries": list(mesh.boundaries),
            "digest": mesh.digest,
        }
        about |= {"corner": mesh.frame.corner, "crs": mesh.system, "repairs": mesh.repairs, "warnings": self._warnings}
        sets = [*mesh.regions.values(), *(mesh.fem.facets[:, facets] for facets in mesh.boundaries.values())]
        with replacing(path) as temporary, temporary.open("wb") as file:
            np.savez(file, *sets, about=json.dumps(about), points=mesh.fem.p, cells=mesh.fem.t)


def _contents(value: object) -> str:
    """What stands for a file: its bytes, wherever it lies."""
    if not isinstance(value, Path):
        return str(value)
    sidecars = map(value.with_suffix, _SIDECARS.get(value.suffix.lower(), ()))
    files = [value, *(file for file in sidecars if file.is_file() and file.stat().st_size)]
    # Where letter case does not count, a sidecar is found twice.
    return " ".join(dict.fromkeys(hashlib.sha256(read_bytes(file, LARGEST_FILE)).hexdigest() for file in files))


def _made(arguments: Mapping[str, Any]) -> tuple[Mesh, list[str]]:
    """A new mesh and its warnings, which every later command repeats."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RtqmcWarning)
        return outline_mesh(**arguments), [str(each.message) for each in caught]


def _read(file: Path) -> tuple[Mesh, list[str]]:
    try:
        with np.load(file, allow_pickle=False) as arrays:
            about = json.loads(str(arrays["about"]))
            fem = TRIANGLE.make_fem(arrays["points"], arrays["cells"])
            sets = (arrays[f"arr_{index}"] for index in range(len(arrays)))
            regions = {name: next(sets) for name in about["regions"]}
            boundaries = {name: find_facets(fem.facets, next(sets)) for name in about["boundaries"]}
        frame = Frame((0, 1), tuple(about["corner"]))
        mesh = Mesh(fem, frame, regions, boundaries, tuple(about["repairs"]), system=about["crs"])
        if mesh.digest == about["digest"]:
            return mesh, about["warnings"]
    except (OSError, EOFError, ValueError, LookupError, TypeError, zipfile.BadZipFile):
        pass
    raise InputError(f"the mesh that was kept in {file} is damaged. Delete that file, and the mesh is made again.")
