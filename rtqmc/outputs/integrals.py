"""Outputs that integrate over a region: a name, a box `[[x0, y0], [x1, y1]]`, or by default the whole mesh."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import one_of
from rtqmc.discrete.discretization import Discretization
from rtqmc.mesh import Mesh
from rtqmc.model.batch import FIELDS, Batch
from rtqmc.outputs.output import Measure, Output, pointwise_order
from rtqmc.outputs.region import Region, RegionRule, check_region, require_region
from rtqmc.schemes import Scheme


@dataclass(frozen=True)
class OfFieldInRegion(Output):
    """An output of one field on one region."""

    of: str
    region: Region = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "of", one_of("field", self.of, FIELDS))
        object.__setattr__(self, "region", check_region(self.region))

    def check(self, mesh: Mesh) -> None:
        """Refuse a region that the mesh lacks."""
        require_region(mesh, self.region)

    def order(self, scheme: Scheme) -> int:
        """Errors cancel in an integral, which doubles the order."""
        return 2 * min(scheme.flux_order, pointwise_order(self.of, scheme))


@dataclass(frozen=True)
class Average(OfFieldInRegion):
    """The mean over the region of "u" (a number), the "gradient" or the "flux" (vectors)."""

    kind = "average"

    def bind(self, discretization: Discretization) -> Measure:
        """Find the region's quadrature rule."""
        return partial(_average, RegionRule(discretization, self.region, [self.of]))

    def magnitude(self, batch: Batch) -> float:
        """The field's root mean square."""
        return batch.root_mean_square(self.of)


@dataclass(frozen=True)
class Square(OfFieldInRegion):
    """∫ |·|² of "u", the "gradient" or the "flux" over the region."""

    kind = "square"

    def bind(self, discretization: Discretization) -> Measure:
        """Find the region's quadrature rule."""
        return partial(_product, 1.0, RegionRule(discretization, self.region, [self.of]))


@dataclass(frozen=True)
class Energy(Output):
    """∫ a q·q over the region."""

    region: Region = None
    kind = "energy"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "region", check_region(self.region))

    def check(self, mesh: Mesh) -> None:
        """Refuse a region that the mesh lacks."""
        require_region(mesh, self.region)

    def bind(self, discretization: Discretization) -> Measure:
        """Find the region's quadrature rule."""
        return partial(_product, -1.0, RegionRule(discretization, self.region, ["gradient", "flux"]))

    def order(self, scheme: Scheme) -> int:
        """The error in the energy is the square of that in the flux."""
        return 2 * scheme.flux_order


def _average(rule: RegionRule, batch: Batch) -> Floats:
    parts = [np.einsum("cq,ckqb->kb", weights, values) for weights, (values,) in rule.pieces(batch)]
    average = np.sum(parts, axis=0) / rule.measure
    return average[0] if rule.fields[0] == "u" else average


def _product(sign: float, rule: RegionRule, batch: Batch) -> Floats:
    parts = [
        weights.ravel() @ np.einsum("ckqb,ckqb->cqb", fields[0], fields[-1]).reshape(weights.size, -1)
        for weights, fields in rule.pieces(batch)
    ]
    return sign * np.sum(parts, axis=0)
