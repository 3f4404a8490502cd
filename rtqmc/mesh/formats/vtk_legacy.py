"""Legacy VTK files of every version: unstructured grids, polygonal data and the three structured grids."""

import math
from dataclasses import replace

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.mesh.formats import vtk_cells
from rtqmc.mesh.formats.cursor import record_starts, whole
from rtqmc.mesh.formats.labels import may_hold_labels
from rtqmc.mesh.formats.vtk_cells import GHOSTS, Grid, raw_from_grid
from rtqmc.mesh.formats.vtk_legacy_arrays import FORMAT, LegacyFile
from rtqmc.mesh.limits import require_room
from rtqmc.mesh.raw import NOT_FACETS, RawMesh, damaged, ignored, unreadable

_STRUCTURED = ("STRUCTURED_POINTS", "RECTILINEAR_GRID", "STRUCTURED_GRID")
_AXES = ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES")
# In the order in which VTK numbers the cells of polygonal data.
_POLYDATA = {
    "VERTICES": vtk_cells.POLY_VERTEX,
    "LINES": vtk_cells.POLY_LINE,
    "POLYGONS": vtk_cells.POLYGON,
    "TRIANGLE_STRIPS": vtk_cells.STRIP,
}
_CORNERS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])
_CellList = tuple[Ints, Ints, Ints]  # connectivity, starts and sizes


class _Sections:
    """The sections that describe the geometry, by keyword."""

    def __init__(self, file: LegacyFile) -> None:
        self._arrays: dict[str, np.ndarray] = {"ORIGIN": np.zeros(3), "SPACING": np.ones(3)}
        self.cell_lists: dict[str, _CellList] = {}
        while file.peek().upper() not in ("", "CELL_DATA", "POINT_DATA"):
            self._read(file, file.word().upper())

    def __getitem__(self, keyword: str) -> np.ndarray:
        if keyword not in self._arrays:
            raise damaged(f"there is no {keyword} section")
        return self._arrays[keyword]

    def _read(self, file: LegacyFile, keyword: str) -> None:
        if keyword == "POINTS":
            self._arrays[keyword] = file.array(file.count(), file.word(), 3).reshape(-1, 3)
        elif keyword in _AXES:
            self._arrays[keyword] = file.array(file.count(), file.word())
        elif keyword == "CELL_TYPES":
            self._arrays[keyword] = file.array(file.count(), "int")
        elif keyword == "DIMENSIONS":
            self._arrays[keyword] = np.array([file.count() for _ in range(3)])
        elif keyword in ("ORIGIN", "SPACING", "ASPECT_RATIO"):
            self._arrays["ORIGIN" if keyword == "ORIGIN" else "SPACING"] = file.table(1, 3)[0]
        elif keyword == "CELLS" or keyword in _POLYDATA:
            self.cell_lists[keyword] = _cell_list(file)
        else:
            list(file.attribute(keyword, 0))  # data on the whole set, such as its time


def parse_legacy_vtk(contents: bytes) -> RawMesh:
    """The cells of a .vtk file, named by their cell arrays."""
    file = LegacyFile(contents)
    if file.word().upper() != "DATASET":
        raise file.unexpected("it holds no DATASET")
    dataset = file.word().upper()
    if dataset not in ("UNSTRUCTURED_GRID", "POLYDATA", *_STRUCTURED):
        raise file.unexpected(f"a dataset of type {dataset[:40]} is no single mesh")
    sections = _Sections(file)
    if dataset in _STRUCTURED:
        grid = _structured(dataset, sections)
    else:
        grid = _polydata(sections) if dataset == "POLYDATA" else _unstructured(sections)

    cell_arrays, point_arrays = _attributes(file, grid)
    grid = replace(grid, cell_arrays=cell_arrays, point_ghosts=point_arrays.pop(GHOSTS, None))
    labels = [name for name, values in point_arrays.items() if may_hold_labels(name, values.dtype.kind == "f")]
    return raw_from_grid(grid, file.notes + ignored("the point arrays", labels, NOT_FACETS))


def _attributes(file: LegacyFile, grid: Grid) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The arrays on cells, and those on points, that have one component."""
    counts = {"CELL_DATA": len(grid.types), "POINT_DATA": len(grid.points)}
    arrays: dict[str, dict[str, np.ndarray]] = {section: {} for section in counts}
    section = ""
    while file.peek():
        keyword = file.word().upper()
        if keyword not in counts:
            arrays[section].update(file.attribute(keyword, counts[section]))
            continue
        section = keyword
        if (count := file.count()) != counts[section]:
            raise file.unexpected(f"it announces {section} {count}, where the mesh has {counts[section]}")
    return arrays["CELL_DATA"], arrays["POINT_DATA"]


def _cell_list(file: LegacyFile) -> _CellList:
    count, length = file.count(), file.count()
    if file.peek().upper() == "OFFSETS":  # since version 5
        file.word()
        offsets = whole(file.array(count, file.word()), FORMAT)
        if file.word().upper() != "CONNECTIVITY":
            raise file.unexpected("no CONNECTIVITY follows the OFFSETS")
        return whole(file.array(length, file.word()), FORMAT), offsets[:-1], np.diff(offsets)
    values = whole(file.array(length, "int"), FORMAT)  # each cell's number of nodes, and then the nodes
    starts = record_starts(values + 1, count)[:-1]
    return values, starts + 1, values[starts]


def _unstructured(sections: _Sections) -> Grid:
    if "CELLS" not in sections.cell_lists:
        raise _no_cells()
    connectivity, starts, sizes = sections.cell_lists["CELLS"]
    types = whole(sections["CELL_TYPES"], FORMAT)
    if len(types) != len(starts):
        raise damaged(f"it has {len(starts)} CELLS and {len(types)} CELL_TYPES")
    return Grid(sections["POINTS"], connectivity, starts, sizes, types)


def _polydata(sections: _Sections) -> Grid:
    keywords = [keyword for keyword in _POLYDATA if keyword in sections.cell_lists]
    if not keywords:
        raise _no_cells()
    connectivity, starts, sizes = zip(*(sections.cell_lists[keyword] for keyword in keywords), strict=True)
    counts = [len(part) for part in starts]
    shifts = np.repeat(np.cumsum([0] + [len(part) for part in connectivity[:-1]]), counts)
    types = np.repeat([_POLYDATA[keyword] for keyword in keywords], counts)
    points = sections["POINTS"]
    return Grid(points, np.concatenate(connectivity), np.concatenate(starts) + shifts, np.concatenate(sizes), types)


def _no_cells() -> Exception:
    return unreadable(FORMAT, "it lists no cells", "Give a file with cells; if it should have some, copy it again.")


def _structured(dataset: str, sections: _Sections) -> Grid:
    """Points and cells are numbered with x running fastest."""
    shape = sections["DIMENSIONS"].tolist()
    lengths = [length for length in shape if length > 1]
    dim = len(lengths)
    if not dim or 0 in shape:
        raise _no_cells()
    require_room("the grid", math.prod(length - 1 for length in lengths), dim, "Use a coarser mesh.")
    points = sections["POINTS"] if dataset == "STRUCTURED_GRID" else _lattice(dataset, sections, shape)
    if len(points) != math.prod(shape):
        raise damaged(f"it has {len(points)} points, which do not fit its DIMENSIONS")
    first_corners = np.arange(len(points)).reshape(lengths[::-1])[(slice(-1),) * dim].ravel()
    steps = _CORNERS[: 2**dim, :dim] @ np.cumprod([1, *lengths[:-1]])
    sizes = np.full(len(first_corners), 2**dim)
    types = np.full(len(sizes), (vtk_cells.LINE, vtk_cells.QUAD, vtk_cells.HEXAHEDRON)[dim - 1])
    return Grid(points, (first_corners[:, None] + steps).ravel(), np.cumsum(sizes) - sizes, sizes, types)


def _lattice(dataset: str, sections: _Sections, shape: list[int]) -> Floats:
    if dataset == "RECTILINEAR_GRID":
        axes = [sections[keyword] for keyword in _AXES]
        if [len(axis) for axis in axes] != shape:
            raise damaged("its coordinates do not fit its DIMENSIONS")
    else:
        ends = sections["ORIGIN"] + (np.array(shape) - 1.0) * sections["SPACING"]
        axes = [np.linspace(*ticks) for ticks in zip(sections["ORIGIN"], ends, shape, strict=True)]
    return np.column_stack([coordinate.ravel(order="F") for coordinate in np.meshgrid(*axes, indexing="ij")])
