"""The solutions of a batch of samples. Each part is computed when it is first asked for."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.linalg.dense import cellwise
from rtqmc.schemes.discretization import Discretization
from rtqmc.schemes.route import Route, State

FIELDS = ("u", "gradient", "flux")


class Recovered(ABC):
    """All that is affine in a route's state and the secondary vector field: of samples, or of their means."""

    def __init__(self, discretization: Discretization, route: Route, state: State) -> None:
        self.discretization, self.route, self.state = discretization, route, state
        self._values: dict[str, Floats] = {}

    @abstractmethod
    def _secondary(self) -> Floats: ...

    @cached_property
    def primary(self) -> Floats:
        """The coefficients of the primary vector field."""
        return self.route.primary(self.state)

    @cached_property
    def head(self) -> Floats:
        """The coefficients of u."""
        return self.route.head(self.state, lambda: -self.discretization.flux.moments(self.values("gradient")))

    def values(self, of: str) -> Floats:
        """One of `FIELDS` at the quadrature points, shape (cells, components, Q, B)."""
        if of not in self._values:
            if of == "u":
                self._values[of] = self.discretization.head.values(self.head)
            elif of == self.discretization.primary:
                self._values[of] = self.discretization.primary_space.values(self.primary)
            else:
                self._values[of] = self._secondary()
        return self._values[of]

    def coefficients(self, of: str) -> Floats:
        """The field's coefficients (cells, n, B) in its space, after projection if it does not lie there."""
        if of == "u":
            return self.head
        if of == self.discretization.primary == "flux":
            return self.primary
        return self.discretization.flux.project(self.values(of))

    @cached_property
    def facet_flux(self) -> Floats:
        """The flux through each facet, out of its first cell, shape (facets, B)."""
        sides = self.route.side_flux(self.state)
        if sides is None:
            sides = cellwise(self.discretization.outflows, self.coefficients("flux"))
        return self.discretization.balance.facet_flux(sides)


class Batch(Recovered):
    """The solutions for y (B, s), whose weight is (cells, Q, B)."""

    def __init__(self, discretization: Discretization, route: Route, state: State, y: Floats, weight: Floats) -> None:
        super().__init__(discretization, route, state)
        self.y, self.weight = y, weight

    def root_mean_square(self, of: str) -> float:
        """The size of one of `FIELDS`, over the domain and the samples."""
        weights, values = self.discretization.cells.weights, self.values(of)
        return float(np.sqrt(np.einsum("cq,ckqb,ckqb->", weights, values, values) / weights.sum() / len(self.y)))

    def _secondary(self) -> Floats:
        values = self.values(self.discretization.primary) * self.weight[:, None]
        return np.negative(values, out=values)


class Means(Recovered):
    """The means over `groups` equal runs of a batch's samples. Averaging first leaves little to recover."""

    def __init__(self, batch: Batch, groups: int) -> None:
        self.batch, self.groups = batch, groups
        super().__init__(batch.discretization, batch.route, tuple(group_means(x, groups) for x in batch.state))

    def _secondary(self) -> Floats:
        batch, space = self.batch, self.discretization.primary_space
        if self.groups > 1:
            return group_means(batch.values("gradient" if space is self.discretization.flux else "flux"), self.groups)
        products = batch.weight @ batch.primary.mT
        return np.einsum("ckqn,cqn->ckq", space.table, products)[..., None] / -len(batch.y)


def group_means(values: Floats, groups: int) -> Floats:
    """The means over `groups` equal runs of the last axis."""
    size = values.shape[-1] // groups
    return (values.reshape(-1, size) @ np.full(size, 1 / size)).reshape(*values.shape[:-1], groups)
