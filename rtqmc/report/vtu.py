"""Writes values on the cells as VTU files, for ParaView."""

from __future__ import annotations

from collections.abc import Mapping
from xml.sax.saxutils import escape

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.errors import InputError
from rtqmc.base.files import replacing
from rtqmc.base.text import StrPath, printable
from rtqmc.mesh import Mesh


def write_vtu(path: StrPath, mesh: Mesh, arrays: Mapping[str, ArrayLike], cells: ArrayLike | None = None) -> None:
    """Write values by cell, each (cells,) or (cells, dim), in the mesh file's own coordinates.

    `cells` selects a part of the mesh, as `FieldEstimate.cells` does.

    Args:
        path: The file, for ParaView.
        mesh: The mesh.
        arrays: The values by name.
        cells: The cells that they belong to; by default all.

    >>> import rtqmc
    >>> sand = rtqmc.Lognormal(quantity="conductivity", base=2.0)
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), sand, dirichlet={"inlet": 1, "outlet": 0})
    >>> solution = rtqmc.discretize(problem).solve()
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_vtu(f"{folder}/head.vtu", problem.mesh, {"head": solution.u, "flux": solution.flux})
    """
    import meshio

    whole = mesh.to_meshio()
    corners = whole.cells[0].data if cells is None else whole.cells[0].data[np.asarray(cells)]
    cell_data = {}
    for name, array in arrays.items():
        values = np.asarray(array, dtype=float)
        if values.shape not in ((len(corners),), (len(corners), mesh.dim)):
            raise InputError(
                f"{name!r} has shape {values.shape}, and there are {len(corners):,} cells. Pass the field's cells "
                "as well, and for a multilevel result the finest mesh."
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
