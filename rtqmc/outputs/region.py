"""Integration over the whole mesh, a named region, or a box."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from skfem.refdom import RefLine, RefTet, RefTri

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import coordinates
from rtqmc.base.errors import InputError
from rtqmc.discrete.discretization import Discretization
from rtqmc.fem.quadrature import rule
from rtqmc.mesh import Mesh, clip_to_box
from rtqmc.model.adjoint import Differentiable, Partials
from rtqmc.model.point_values import PointValues
from rtqmc.outputs.output import Output, field_named, pointwise_order, quoted, require_dimension
from rtqmc.schemes import Scheme
from rtqmc.solvers.batch import FIELDS, Batch

Region = str | Sequence[Sequence[float]] | None


@dataclass(frozen=True)
class OfFieldInRegion(Output):
    """An output of one field on one region."""

    of: str
    region: Region = None
    _known_fields: ClassVar[tuple[str, ...]] = FIELDS

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "of", field_named(self.of, self._known_fields))
        object.__setattr__(self, "region", check_region(self.region))

    def check(self, mesh: Mesh) -> None:
        """Refuse a region that the mesh lacks."""
        require_region(mesh, self.region)

    def convergence_order(self, scheme: Scheme) -> int:
        """Errors cancel in an integral, which doubles the order."""
        return integral_order(self.of, scheme)

    def cells_read(self, mesh: Mesh, batches: Iterable[Batch]) -> Ints:
        """Those of its region."""
        return cells_in(mesh, self.region, may_be_small=True)


def integral_order(of: str, scheme: Scheme) -> int:
    """The order in h of the integral of a field."""
    return 2 * min(scheme.flux_order, pointwise_order(of, scheme))


def why_flow_has_no_limit(mesh: Mesh, region: Any, well_cells: Ints) -> str | None:
    """For an integral of the square of the flux."""
    has_well = np.isin(cells_in(mesh, region, may_be_small=True), well_cells).any()
    return "at a well it grows without limit as the mesh is refined" if has_well else None


def region_in_words(region: Any) -> str:
    """For a sentence."""
    return "the domain" if region is None else quoted(region) if isinstance(region, str) else "a box"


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
        self._in_cut_cells: list[PointValues] = []
        self.cut_weights = np.zeros((0, 1))
        if isinstance(region, tuple):
            whole, cut, simplices = clip_to_box(mesh, np.array(region))
            if len(cut):
                X, weights = rule((RefLine, RefTri, RefTet)[mesh.dim - 1], discretization.scheme.quadrature)
                edges = simplices[:, :, 1:] - simplices[:, :, :1]
                self.cut_weights = np.abs(np.linalg.det(edges.swapaxes(0, 1)))[:, None] * weights
                self._in_cut_cells = [
                    PointValues(discretization, of, cut, simplices[:, :, :1] + edges @ X) for of in fields
                ]
        else:
            whole = cells_in(mesh, region)
        self.weights = np.zeros_like(discretization.cells.weights)
        self.weights[whole] = discretization.cells.weights[whole]
        self.measure = self.weights.sum() + self.cut_weights.sum()

    def integral(self, divisor: float = 1.0) -> Differentiable:
        """Of its one field, shape (B,) or (dim, B)."""
        return Differentiable(partial(self._integral, divisor), partial(self._integral_transposed, divisor))

    def product(self, sign: float = 1.0) -> Differentiable:
        """The integral of the product of its first and last field, shape (B,)."""
        return Differentiable(partial(self._product, sign), partial(self._product_transposed, sign))

    def _integral(self, divisor: float, batch: Batch) -> Floats:
        parts = [np.einsum("cq,ckqb->kb", weights, values) for weights, (values,) in self._pieces(batch)]
        total = np.sum(parts, axis=0) / divisor
        return total[0] if self.fields[0] == "u" else total

    def _product(self, sign: float, batch: Batch) -> Floats:
        parts = [
            weights.ravel() @ np.einsum("ckqb,ckqb->cqb", fields[0], fields[-1]).reshape(weights.size, -1)
            for weights, fields in self._pieces(batch)
        ]
        return sign * np.sum(parts, axis=0)

    def _integral_transposed(self, divisor: float, weights: Floats, partials: Partials) -> None:
        weights = weights.reshape(-1, 1, weights.shape[-1]) / divisor
        partials.add_values(self.fields[0], self.weights[:, None, :, None] * weights)
        for values in self._in_cut_cells:
            values.transposed(self.cut_weights[:, None, :, None] * weights, partials)

    def _product_transposed(self, sign: float, weights: Floats, partials: Partials) -> None:
        (whole, in_whole), *cut = self._pieces(partials.batch)
        for one, other in ((0, -1), (-1, 0)):
            partials.add_values(self.fields[one], sign * weights * whole[:, None, :, None] * in_whole[other])
            for rule_weights, fields in cut:
                products = sign * weights * rule_weights[:, None, :, None] * fields[other]
                self._in_cut_cells[one].transposed(products, partials)

    def _pieces(self, batch: Batch) -> list[tuple[Floats, list[Floats]]]:
        """For the whole cells and for the cut ones: weights (n, Q), and each field's values (n, k, Q, B)."""
        whole = self.weights, [batch.values(of) for of in self.fields]
        return (
            [whole, (self.cut_weights, [values(batch) for values in self._in_cut_cells])]
            if self._in_cut_cells
            else [whole]
        )
