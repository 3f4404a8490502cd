"""A field's value at a point."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import one_of
from rtqmc.base.errors import InputError
from rtqmc.discrete.discretization import Discretization
from rtqmc.mesh import Mesh, locate, reference_coordinates
from rtqmc.mesh.points import cells_touching
from rtqmc.model.batch import FIELDS, Batch
from rtqmc.model.probe import Probe
from rtqmc.outputs.output import Measure, Output, coordinates, pointwise_order, require_dimension
from rtqmc.schemes import Scheme


@dataclass(frozen=True)
class Point(Output):
    """The value of "u", the "gradient" or the "flux" at a point. Where cells meet, the mean of their values."""

    of: str
    at: Sequence[float]
    kind = "point"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "of", one_of("field", self.of, FIELDS))
        object.__setattr__(self, "at", coordinates("at", self.at, 1, "[0.5, 0.5]"))

    def check(self, mesh: Mesh) -> None:
        """Refuse a point outside the mesh, or on a crack."""
        require_dimension("at", tuple(self.at), mesh)
        self._cells(mesh)

    def bind(self, discretization: Discretization) -> Measure:
        """Find the cells that hold the point."""
        cells = self._cells(discretization.mesh)
        x = np.repeat(np.array(self.at)[:, None, None], len(cells), axis=1)
        return partial(_mean_value, Probe(discretization, self.of, cells, x))

    def order(self, scheme: Scheme) -> int:
        """That of the field's values."""
        return pointwise_order(self.of, scheme)

    def magnitude(self, batch: Batch) -> float:
        """The field's root mean square."""
        return batch.root_mean_square(self.of)

    def _cells(self, mesh: Mesh) -> Ints:
        x = np.array(self.at)[:, None]
        (first,) = locate(mesh, x)
        if first < 0:
            raise InputError(
                f"the point {list(self.at)} is outside the mesh, or in a hole. "
                f"Move it into a cell; the mesh's bounds are {mesh.bounds.tolist()}."
            )
        # The cells that hold the point are those with all the corners that carry it in the first one.
        X, element = reference_coordinates(mesh, np.array([first]), x[:, :, None])[:, 0], mesh.fem.elem()
        shares = np.array([element.lbasis(X, corner)[0][0] for corner in range(len(mesh.fem.t))])
        corners = mesh.fem.t[shares > 1e-6, first]
        cells = np.flatnonzero(np.isin(mesh.fem.t, corners).sum(axis=0) == len(corners))
        if not np.isin(cells_touching(mesh, x[:, 0]), cells).all():
            raise InputError(
                f"the point {list(self.at)} lies on a crack, whose two sides have different values. "
                "Move it a little to one side."
            )
        return cells


def _mean_value(probe: Probe, batch: Batch) -> Floats:
    values = probe(batch).mean(axis=(0, 2))
    return values[0] if probe.of == "u" else values
