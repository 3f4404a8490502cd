"""Writes values on the cells as VTU files for ParaView, with a PVD file that lists those of a series."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.dates import Calendar
from rtqmc.base.errors import InputError
from rtqmc.base.files import replacing, writing
from rtqmc.base.text import StrPath, printable
from rtqmc.fields.times import checked_times, model_times
from rtqmc.mesh import Mesh
from rtqmc.report.series import stem_at


def write_vtu(
    path: StrPath,
    mesh: Mesh,
    arrays: Mapping[str, ArrayLike],
    cells: ArrayLike | None = None,
    *,
    times: ArrayLike | None = None,
) -> None:
    """Write values by cell, each (cells,) or (cells, dim), in the mesh file's own coordinates.

    `cells` selects a part of the mesh, as `FieldEstimate.cells` does.

    Args:
        path: The file, for ParaView.
        mesh: The mesh.
        arrays: The values by name.
        cells: The cells that they belong to; by default all.
        times: For arrays with a first axis of times. The `path` then ends in `.pvd`, and lists a file for each time,
            which is written beside it. They replace those that an earlier list of that name had.

    >>> import rtqmc
    >>> sand = rtqmc.Lognormal(quantity="conductivity", base=2.0)
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), sand, dirichlet={"inlet": 1, "outlet": 0})
    >>> solution = rtqmc.discretize(problem).solve()
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_vtu(f"{folder}/head.vtu", problem.mesh, {"head": solution.u, "flux": solution.flux})
    """
    if (times is None) == (Path(path).suffix.lower() == ".pvd"):
        raise InputError(f"{path}: a series needs both times and a name that ends in .pvd. Give both, or neither.")
    if times is None:
        _write_one(path, mesh, mesh.to_meshio(), arrays, cells)
    else:
        _write_series(Path(path), mesh, arrays, cells, model_times(checked_times("times", times), Calendar()))


def files_of_series(stem: str, count: int) -> list[str]:
    """The names of a list for ParaView, and of its files for so many times."""
    return [f"{stem}.pvd", *(f"{stem_at(stem, index, count)}.vtu" for index in range(count))]


def _write_series(
    path: Path, mesh: Mesh, arrays: Mapping[str, ArrayLike], cells: ArrayLike | None, times: Sequence[float]
) -> None:
    stacks = {name: np.asarray(array) for name, array in arrays.items()}
    for name, stack in stacks.items():
        if stack.ndim < 2 or len(stack) != len(times):
            raise InputError(f"{name!r} has shape {stack.shape}. Give it a first axis of the {len(times):,} times.")
    files, whole = files_of_series(path.stem, len(times))[1:], mesh.to_meshio()
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for index, (time, file) in enumerate(zip(times, files, strict=True)):
        _write_one(path.with_name(file), mesh, whole, {name: stack[index] for name, stack in stacks.items()}, cells)
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=file)
    for file in _listed_in(path) - set(files):
        with writing(stale := path.with_name(file)):
            stale.unlink(missing_ok=True)
    ElementTree.indent(root)
    with replacing(path) as temporary:
        ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)


def _listed_in(path: Path) -> set[str]:
    """The files of an earlier list, as far as they have the names that this module gives."""
    try:
        files = {entry.get("file", "") for entry in ElementTree.parse(path).iter("DataSet")}
    except (OSError, ElementTree.ParseError):
        return set()
    return files & set(files_of_series(path.stem, len(files))[1:])


def _write_one(path: StrPath, mesh: Mesh, whole: Any, arrays: Mapping[str, ArrayLike], cells: ArrayLike | None) -> None:
    """`whole` is the mesh as meshio has it."""
    import meshio

    corners = whole.cells[0].data if cells is None else whole.cells[0].data[np.asarray(cells)]
    cell_data = {}
    for name, array in arrays.items():
        values = np.asarray(array, dtype=float)
        if values.shape not in ((len(corners),), (len(corners), mesh.dim)):
            raise InputError(
                f"{name!r} has shape {values.shape}, and there are {len(corners):,} cells. Pass the field's cells "
                "as well, for a series its times, and for a multilevel result the finest mesh."
            )
        # meshio writes a name into the XML as it is.
        label = escape(printable(name), {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
        cell_data[label] = [values if values.ndim == 1 else mesh.embed_vectors(values)]
    used, renumbered = np.unique(corners, return_inverse=True)
    part = meshio.Mesh(
        whole.points[used], [(whole.cells[0].type, renumbered.reshape(corners.shape))], cell_data=cell_data
    )
    with replacing(path) as temporary:
        meshio.vtu.write(temporary, part)
