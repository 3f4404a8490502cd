"""Integration over the whole mesh, a named region, or a box."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from skfem.refdom import RefLine, RefTet, RefTri

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import coordinates
from rtqmc.base.errors import InputError
from rtqmc.discrete.discretization import Discretization
from rtqmc.fem.integration import rule
from rtqmc.mesh import Mesh, clip_to_box
from rtqmc.model.batch import Batch
from rtqmc.model.probe import Probe
from rtqmc.outputs.output import require_dimension

Region = str | Sequence[Sequence[float]] | None


def check_region(region: object) -> Any:
    """`region` as None, a name, or the two corners of a box."""
    if region is None or isinstance(region, str):
        return region
    box = coordinates("region", region, 2, "[[x0, y0], [x1, y1]], or a region's name")
    if len(box) != 2 or not np.less(*box).all():
        raise InputError(f"region is {region!r}. Give a box as its lower corner and then its upper one.")
    return box


def require_region(mesh: Mesh, region: Any) -> None:
    """Refuse a name that the mesh lacks, or a box that holds none of it."""
    if isinstance(region, str):
        mesh.region(region)
    elif region is not None:
        require_dimension("each corner of the box", region[0], mesh)
        whole, cut, _ = clip_to_box(mesh, np.array(region))
        if not len(whole) + len(cut):
            raise _empty_box(mesh, "lies outside the mesh")


def cells_in(mesh: Mesh, region: Any, may_be_small: bool = False) -> Ints:
    """The cells of a named region, or those whose centres lie in a box. If it `may_be_small`, else those it cuts."""
    if region is None or isinstance(region, str):
        return np.arange(mesh.cell_count) if region is None else mesh.region(region)
    inside = ((region[0] <= mesh.centres.T) & (region[1] >= mesh.centres.T)).all(axis=1)
    if may_be_small and not inside.any():
        return np.unique(clip_to_box(mesh, np.array(region))[1])
    if not inside.any():
        raise _empty_box(mesh, "holds no cell's centre")
    return np.flatnonzero(inside)


def _empty_box(mesh: Mesh, cause: str) -> InputError:
    return InputError(f"the box {cause}. Move it within the mesh's bounds, {mesh.bounds.tolist()}.")


class RegionRule:
    """A quadrature rule for some fields. The parts of cells that a box cuts get points of their own."""

    def __init__(self, discretization: Discretization, region: Any, fields: Sequence[str]) -> None:
        mesh, self.fields = discretization.mesh, fields
        self.probes: list[Probe] = []
        self.cut_weights = np.zeros((0, 1))
        if isinstance(region, tuple):
            whole, cut, simplices = clip_to_box(mesh, np.array(region))
            if len(cut):
                X, weights = rule((RefLine, RefTri, RefTet)[mesh.dim - 1], discretization.scheme.quadrature)
                edges = simplices[:, :, 1:] - simplices[:, :, :1]
                self.cut_weights = np.abs(np.linalg.det(edges.swapaxes(0, 1)))[:, None] * weights
                self.probes = [Probe(discretization, of, cut, simplices[:, :, :1] + edges @ X) for of in fields]
        else:
            whole = cells_in(mesh, region)
        self.weights = np.zeros_like(discretization.cells.weights)
        self.weights[whole] = discretization.cells.weights[whole]
        self.measure = self.weights.sum() + self.cut_weights.sum()

    def pieces(self, batch: Batch) -> list[tuple[Floats, list[Floats]]]:
        """For the whole cells and for the cut ones: weights (n, Q), and each field's values (n, k, Q, B)."""
        whole = self.weights, [batch.values(of) for of in self.fields]
        return [whole, (self.cut_weights, [probe(batch) for probe in self.probes])] if self.probes else [whole]
