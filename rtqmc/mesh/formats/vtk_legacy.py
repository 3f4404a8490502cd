"""Read legacy VTK files of every version: unstructured grids, polygonal data and the three structured grids.

meshio does not read polygonal data. It fails on arrays of strings, on some of the metadata that VTK writes, and on
Gmsh's binary files.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from urllib.parse import unquote

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.mesh.formats import vtk_cells
from rtqmc.mesh.formats.labels import is_bookkeeping, may_hold_labels
from rtqmc.mesh.formats.text import Cursor, as_float32, as_integers, decoded, record_starts
from rtqmc.mesh.formats.vtk_cells import GHOST_LEVELS, GHOSTS, VtkGrid, raw_from_grid
from rtqmc.mesh.limits import require_cell_count
from rtqmc.mesh.raw import NOT_FACETS, RawMesh, damaged, ignored, unreadable

_FORMAT = "legacy VTK"
_TYPES = {
    **{f"vtktype{sign}int{8 * size}": f"{sign or 'i'}{size}" for sign in ("", "u") for size in (1, 2, 4, 8)},
    **{name: f"i{size}" for name, size in (("char", 1), ("short", 2), ("int", 4), ("long", 8))},
    **{f"unsigned_{name}": f"u{size}" for name, size in (("char", 1), ("short", 2), ("int", 4), ("long", 8))},
    "signed_char": "i1",
    "vtkidtype": "i4",
    "bit": "u1",
    "float": "f4",
    "double": "f8",
}
_TEXT_TYPES = ("string", "utf8_string", "variant")
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1}
_Labels = Iterator[tuple[str, np.ndarray]]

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


class _LegacyFile(Cursor):
    """A cursor that starts after the file's header."""

    def __init__(self, contents: bytes) -> None:
        super().__init__(contents.lstrip(), _FORMAT)
        if not self.line().lower().startswith("# vtk datafile"):
            raise self.unexpected("it does not start with '# vtk DataFile Version'")
        self.line()  # the title
        encoding = self.word().upper()
        if encoding not in ("ASCII", "BINARY"):
            raise self.unexpected("its third line is neither ASCII nor BINARY")
        self._is_binary = encoding == "BINARY"

    def array(self, length: int, type_name: str, width: int = 1) -> np.ndarray:
        """Read the values that follow the header line of an array, in one row."""
        count = length * width
        type_name = type_name.lower()
        if type_name in _TEXT_TYPES:
            self.line()
            is_counted = self._is_binary and type_name != "variant"
            values = np.array([self._counted_text() if is_counted else unquote(self.line()) for _ in range(count)])
        elif type_name not in _TYPES:
            raise self.unexpected(f"arrays of type {type_name[:40]!r} are not known")
        elif self._is_binary:
            values = self._binary(count, type_name)
        else:
            values = self.table(count)[:, 0]
            if type_name != "double":
                values = as_float32(values) if type_name == "float" else as_integers(values, _FORMAT)
        self._skip_metadata(width)
        return values

    def attribute(self, keyword: str, count: int) -> _Labels:
        """Read the data that `keyword` opens, on `count` points or cells. Return the arrays that may hold labels."""
        if keyword not in (*_WIDTHS, "FIELD", "SCALARS", "TEXTURE_COORDINATES", "COLOR_SCALARS", "LOOKUP_TABLE"):
            raise self.unexpected(f"the keyword {keyword[:40]!r} is not known")
        name = self.word()
        if keyword == "FIELD":
            yield from self._field(count)
        elif keyword == "SCALARS":
            type_name = self.word()
            rest = self.line().split() or ["1"]
            if not rest[0].isdecimal():
                raise self.unexpected(f"{rest[0][:40]!r} stands where a count belongs")
            if self.word().upper() != "LOOKUP_TABLE":
                raise self.unexpected(f"no LOOKUP_TABLE line follows SCALARS {name}")
            self.word()
            yield from self._labels(name, int(rest[0]), count, type_name)
        elif keyword in _WIDTHS:
            self._skip(_WIDTHS[keyword], count, self.word())
        elif keyword == "TEXTURE_COORDINATES":
            self._skip(self.count(), count, self.word())
        elif keyword == "COLOR_SCALARS":
            width = self.count()
            if width == 1 and may_hold_labels(name, is_real=False):
                yield name, self._grey_levels(count)
            else:
                self._skip(width, count, "unsigned_char")
        else:
            self._skip(4, self.count(), "unsigned_char")

    def _grey_levels(self, count: int) -> np.ndarray:
        """Read labels that are stored as colours.

        VTK writes active scalars of one byte as colours, which in text run from 0 to 1.
        """
        if self._is_binary:
            return self.array(count, "unsigned_char")
        return as_integers(np.rint(255 * self.array(count, "double")), _FORMAT)

    def _field(self, count: int) -> _Labels:
        for _ in range(self.count()):
            name = self.word()
            if name == "NULL_ARRAY":
                continue
            width, length, type_name = self.count(), self.count(), self.word()
            if length == count:
                yield from self._labels(name, width, length, type_name)
            else:
                self._skip(width, length, type_name)

    def _labels(self, name: str, width: int, count: int, type_name: str) -> _Labels:
        if width == 1 and (name in (GHOSTS, GHOST_LEVELS) or not is_bookkeeping(name)):
            yield name, self.array(count, type_name)
        else:
            self._skip(width, count, type_name)

    def _skip(self, width: int, count: int, type_name: str) -> None:
        if self._is_binary or type_name.lower() not in _TYPES:
            self.array(count, type_name, width)
        else:
            self.words(width * count)
            self._skip_metadata(width)

    def _binary(self, count: int, type_name: str) -> np.ndarray:
        self.line()
        if type_name == "bit":
            return np.unpackbits(np.frombuffer(self.take((count + 7) // 8), np.uint8))[:count]
        dtype = np.dtype(">" + _TYPES[type_name])
        return np.frombuffer(self.take(count * dtype.itemsize), dtype)

    def _counted_text(self) -> str:
        """Read a string that follows its length. The top two bits say whether the length takes 8, 4, 2 or 1 bytes."""
        (first,) = self.take(1)
        length = bytes([first & 0x3F]) + self.take((8 >> (first >> 6)) - 1)
        return decoded(self.take(int.from_bytes(length, "big")))

    def _skip_metadata(self, width: int) -> None:
        """Skip an array's metadata. Metadata runs to a blank line. A component without a name has a blank line too."""
        if self.peek().upper() != "METADATA":
            return
        self.word()
        self.line()
        while self.peek() and (line := self.line().strip()):
            for _ in range(width if line.upper() == "COMPONENT_NAMES" else 0):
                self.line()


class _GeometrySections:
    """The sections that describe the geometry, by keyword."""

    def __init__(self, file: _LegacyFile) -> None:
        self._arrays: dict[str, np.ndarray] = {"ORIGIN": np.zeros(3), "SPACING": np.ones(3)}
        self.cell_lists: dict[str, _CellList] = {}
        while file.peek().upper() not in ("", "CELL_DATA", "POINT_DATA"):
            self._read(file, file.word().upper())

    def __getitem__(self, keyword: str) -> np.ndarray:
        if keyword not in self._arrays:
            raise damaged(f"there is no {keyword} section")
        return self._arrays[keyword]

    def _read(self, file: _LegacyFile, keyword: str) -> None:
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
    """Read the cells of a .vtk file, named by their cell arrays."""
    file = _LegacyFile(contents)
    if file.word().upper() != "DATASET":
        raise file.unexpected("it holds no DATASET")
    dataset = file.word().upper()
    if dataset not in ("UNSTRUCTURED_GRID", "POLYDATA", *_STRUCTURED):
        raise file.unexpected(f"a dataset of type {dataset[:40]} is no single mesh")
    sections = _GeometrySections(file)
    if dataset in _STRUCTURED:
        grid = _structured(dataset, sections)
    else:
        grid = _polydata(sections) if dataset == "POLYDATA" else _unstructured(sections)

    cell_arrays, point_arrays = _attributes(file, grid)
    grid = replace(grid, cell_arrays=cell_arrays, point_ghosts=point_arrays.pop(GHOSTS, None))
    labels = [name for name, values in point_arrays.items() if may_hold_labels(name, values.dtype.kind == "f")]
    return raw_from_grid(grid, file.notes + ignored("the point arrays", labels, NOT_FACETS))


def _attributes(file: _LegacyFile, grid: VtkGrid) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Read the arrays on cells, and those on points, that have one component."""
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


def _cell_list(file: _LegacyFile) -> _CellList:
    count, length = file.count(), file.count()
    if file.peek().upper() == "OFFSETS":  # since version 5
        file.word()
        offsets = as_integers(file.array(count, file.word()), _FORMAT)
        if file.word().upper() != "CONNECTIVITY":
            raise file.unexpected("no CONNECTIVITY follows the OFFSETS")
        return as_integers(file.array(length, file.word()), _FORMAT), offsets[:-1], np.diff(offsets)
    values = as_integers(file.array(length, "int"), _FORMAT)  # each cell's number of nodes, and then the nodes
    starts = record_starts(values + 1, count)[:-1]
    return values, starts + 1, values[starts]


def _unstructured(sections: _GeometrySections) -> VtkGrid:
    if "CELLS" not in sections.cell_lists:
        raise _no_cells()
    connectivity, starts, sizes = sections.cell_lists["CELLS"]
    types = as_integers(sections["CELL_TYPES"], _FORMAT)
    if len(types) != len(starts):
        raise damaged(f"it has {len(starts)} CELLS and {len(types)} CELL_TYPES")
    return VtkGrid(sections["POINTS"], connectivity, starts, sizes, types)


def _polydata(sections: _GeometrySections) -> VtkGrid:
    keywords = [keyword for keyword in _POLYDATA if keyword in sections.cell_lists]
    if not keywords:
        raise _no_cells()
    connectivity, starts, sizes = zip(*(sections.cell_lists[keyword] for keyword in keywords), strict=True)
    counts = [len(part) for part in starts]
    shifts = np.repeat(np.cumsum([0] + [len(part) for part in connectivity[:-1]]), counts)
    types = np.repeat([_POLYDATA[keyword] for keyword in keywords], counts)
    points = sections["POINTS"]
    return VtkGrid(points, np.concatenate(connectivity), np.concatenate(starts) + shifts, np.concatenate(sizes), types)


def _no_cells() -> Exception:
    return unreadable(_FORMAT, "it lists no cells", "Give a file with cells; if it should have some, copy it again.")


def _structured(dataset: str, sections: _GeometrySections) -> VtkGrid:
    """Build the cells of a structured grid. Points and cells are numbered with x running fastest."""
    shape = sections["DIMENSIONS"].tolist()
    lengths = [length for length in shape if length > 1]
    dim = len(lengths)
    if not dim or 0 in shape:
        raise _no_cells()
    require_cell_count("the grid", math.prod(length - 1 for length in lengths), dim, "Use a coarser mesh.")
    points = sections["POINTS"] if dataset == "STRUCTURED_GRID" else _lattice(dataset, sections, shape)
    if len(points) != math.prod(shape):
        raise damaged(f"it has {len(points)} points, which do not fit its DIMENSIONS")
    first_corners = np.arange(len(points)).reshape(lengths[::-1])[(slice(-1),) * dim].ravel()
    steps = _CORNERS[: 2**dim, :dim] @ np.cumprod([1, *lengths[:-1]])
    sizes = np.full(len(first_corners), 2**dim)
    types = np.full(len(sizes), (vtk_cells.LINE, vtk_cells.QUAD, vtk_cells.HEXAHEDRON)[dim - 1])
    return VtkGrid(points, (first_corners[:, None] + steps).ravel(), np.cumsum(sizes) - sizes, sizes, types)


def _lattice(dataset: str, sections: _GeometrySections, shape: list[int]) -> Floats:
    if dataset == "RECTILINEAR_GRID":
        axes = [sections[keyword] for keyword in _AXES]
        if [len(axis) for axis in axes] != shape:
            raise damaged("its coordinates do not fit its DIMENSIONS")
    else:
        ends = sections["ORIGIN"] + (np.array(shape) - 1.0) * sections["SPACING"]
        axes = [np.linspace(*ticks) for ticks in zip(sections["ORIGIN"], ends, shape, strict=True)]
    return np.column_stack([coordinate.ravel(order="F") for coordinate in np.meshgrid(*axes, indexing="ij")])
