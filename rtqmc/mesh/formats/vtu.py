"""VTK's XML unstructured grids. meshio swaps appended arrays, and keeps only the last of several pieces."""

from xml.etree.ElementTree import Element

import numpy as np

from rtqmc.mesh.formats.cursor import whole
from rtqmc.mesh.formats.labels import is_bookkeeping, may_hold_labels
from rtqmc.mesh.formats.vtk_cells import GHOST_LEVELS, GHOSTS, Grid, raw_from_grid
from rtqmc.mesh.formats.vtu_arrays import FORMAT, Arrays
from rtqmc.mesh.formats.xml_text import count_of
from rtqmc.mesh.raw import NOT_FACETS, RawMesh, damaged, ignored, unreadable


def parse_vtu(contents: bytes) -> RawMesh:
    """The cells of all pieces, named by their cell arrays."""
    arrays = Arrays(contents)
    if arrays.root.find("UnstructuredGrid") is None:
        raise unreadable(FORMAT, "it holds no <UnstructuredGrid>")
    pieces = [piece for piece in arrays.root.findall("UnstructuredGrid/Piece") if _count(piece, "NumberOfCells")]
    if not pieces:
        return RawMesh(np.zeros((3, 0)), [])
    grids = [_grid(piece, arrays) for piece in pieces]
    notes = ignored("the point arrays", _point_labels(pieces[0]), NOT_FACETS)
    if arrays.root.find(".//CellData/*[@TimeStep]") is not None:
        notes.append("Read the first of several time steps.")
    whole_grid = _joined(grids)
    partial = [name for grid in grids for name in grid.cell_arrays if name not in whole_grid.cell_arrays]
    notes += ignored("the cell arrays", partial, "not every piece has them")
    return raw_from_grid(whole_grid, notes)


def _count(element: Element, attribute: str, default: str = "") -> int:
    return count_of(element, attribute, FORMAT, default)


def _named(piece: Element, section: str) -> dict[str, Element]:
    """The arrays of a section. Of several time steps with one name, the first."""
    found: dict[str, Element] = {}
    for array in piece.findall(f"{section}/*[@type]"):
        found.setdefault(array.get("Name", ""), array)
    return found


def _scalars(piece: Element, section: str) -> dict[str, Element]:
    return {
        name: array
        for name, array in _named(piece, section).items()
        if _count(array, "NumberOfComponents", "1") == 1 and not is_bookkeeping(name)
    }


def _point_labels(piece: Element) -> list[str]:
    arrays = _scalars(piece, "PointData").items()
    return [name for name, array in arrays if may_hold_labels(name, is_real=array.get("type", "").startswith("Float"))]


def _grid(piece: Element, arrays: Arrays) -> Grid:
    point_count, cell_count = _count(piece, "NumberOfPoints"), _count(piece, "NumberOfCells")
    coordinates = piece.find("Points/DataArray")
    cells = _named(piece, "Cells")
    if coordinates is None or not cells.keys() >= {"connectivity", "offsets", "types"}:
        raise unreadable(FORMAT, "a piece lacks its points, or the connectivity, offsets or types of its cells")
    dim = _count(coordinates, "NumberOfComponents", "3")
    points = arrays.read(coordinates, point_count * dim).reshape(point_count, dim)
    ends = whole(arrays.read(cells["offsets"], cell_count), FORMAT)
    connectivity = whole(arrays.read(cells["connectivity"], max(int(ends[-1]), 0)), FORMAT)
    if ((connectivity < 0) | (connectivity >= point_count)).any():
        raise damaged(f"a cell uses a node outside the {point_count} of its piece")
    types = whole(arrays.read(cells["types"], cell_count), FORMAT)
    sizes = np.diff(ends, prepend=0)

    ghosts = {name: array for name, array in _named(piece, "CellData").items() if name in (GHOSTS, GHOST_LEVELS)}
    cell_arrays = {
        name: arrays.read(array, cell_count) for name, array in (_scalars(piece, "CellData") | ghosts).items()
    }
    for name in (GHOSTS, GHOST_LEVELS):  # a piece without ghosts need not say so
        cell_arrays.setdefault(name, np.zeros(cell_count, dtype=np.uint8))
    blanking = _named(piece, "PointData").get(GHOSTS)
    point_ghosts = np.zeros(point_count, dtype=np.uint8) if blanking is None else arrays.read(blanking, point_count)
    return Grid(points, connectivity, ends - sizes, sizes, types, cell_arrays, point_ghosts)


def _joined(grids: list[Grid]) -> Grid:
    """The pieces as one grid. The nodes that they share are merged later, with all other coincident nodes."""
    if len({grid.points.shape[1] for grid in grids}) > 1:
        raise unreadable(FORMAT, "the points of its pieces differ in dimension")
    first_points = np.cumsum([0] + [len(grid.points) for grid in grids[:-1]])
    first_entries = np.cumsum([0] + [len(grid.connectivity) for grid in grids[:-1]])
    shared = [name for name in grids[0].cell_arrays if all(name in grid.cell_arrays for grid in grids)]
    return Grid(
        np.vstack([grid.points for grid in grids]),
        np.concatenate([grid.connectivity + first for grid, first in zip(grids, first_points, strict=True)]),
        np.concatenate([grid.starts + first for grid, first in zip(grids, first_entries, strict=True)]),
        np.concatenate([grid.sizes for grid in grids]),
        np.concatenate([grid.types for grid in grids]),
        {name: np.concatenate([grid.cell_arrays[name] for grid in grids]) for name in shared},
        np.concatenate([grid.point_ghosts for grid in grids if grid.point_ghosts is not None]),
    )
