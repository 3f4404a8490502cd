"""Limits on the size of a mesh."""

from rtqmc.base.errors import InputError
from rtqmc.base.memory import require_memory

MOST_CELLS = 50_000_000
MOST_REFINEMENTS = 20
MOST_NAMES = 10_000
LARGEST_FILE = 8 * 2**30
SMALLEST_EXTENT, LARGEST_COORDINATE = 1e-30, 1e30
_BYTES_PER_CELL = {1: 400, 2: 700, 3: 1500}  # the measured peak while a mesh is checked
_MEMORY_PER_FILE_BYTE = 15


def require_cell_count(what: str, cell_count: int, dim: int, remedy: str) -> None:
    """Refuse a mesh that has too many cells for the limit or for this machine."""
    if cell_count > MOST_CELLS:
        raise InputError(f"{what} has {cell_count:,} cells, and the limit is {MOST_CELLS:,}. {remedy}")
    require_memory(f"{what}, with {cell_count:,} cells,", cell_count * _BYTES_PER_CELL[dim], remedy)


def require_memory_to_parse(what: str, size: int, remedy: str = "Use a coarser mesh.") -> None:
    """Refuse `size` bytes of a mesh file if parsing them would not fit in this machine's memory."""
    require_memory(what, _MEMORY_PER_FILE_BYTE * size, remedy)
