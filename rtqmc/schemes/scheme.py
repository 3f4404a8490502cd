"""What every scheme says of itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from skfem import LinearForm
from skfem.helpers import mul

from rtqmc.fem.elements import SIMPLICES, polynomial_degree
from rtqmc.fem.spaces import TraceElement
from rtqmc.mesh import Mesh


def times(coefficient: Any, vector: Any) -> Any:
    """A coefficient times a vector field, in a form. The coefficient is a scalar, or with anisotropy a tensor.

    Args:
        coefficient: Of shape (cells, Q), or (dim, dim, cells, Q).
        vector: Of shape (dim, cells, Q).

    >>> import numpy as np
    >>> times(np.full((1, 1), 2.0), np.ones((2, 1, 1))).ravel().tolist()
    [2.0, 2.0]
    """
    return coefficient * vector if np.ndim(coefficient) == 2 else mul(coefficient, vector)


@LinearForm
def load(v: Any, w: Any) -> Any:
    """(f, v)"""
    return w.f * v


class Scheme(ABC):
    """A choice of spaces and weak forms for `a q + ∇u = 0`, `∇·q = f`. Subclass one of its two families.

    u is the head and q the flux. The resistivity a depends on the random parameters y.

    A subclass states its `name`, its `degrees` by kind of cell with the default first, and its elements. `discretize`
    works on a copy, in which it has set `degree`, `cell_type`, `quadrature`, `tau` and `averaging`.

    >>> import rtqmc
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("square"), rtqmc.Lognormal(quantity="conductivity"), source=1)
    >>> scheme = rtqmc.discretize(problem, "ldg-h:1").scheme
    >>> scheme.name, scheme.degree, scheme.cell_type
    ('ldg-h', 1, 'triangle')
    """

    name: ClassVar[str]
    degrees: ClassVar[Mapping[str, tuple[int, ...]]]
    aliases: ClassVar[Mapping[str, int]] = {}  # other names for it, each for one degree
    suggested_for: ClassVar[tuple[str, ...]] = ()  # unknown names whose error message should point to it

    load = load

    degree: int
    cell_type: str
    quadrature: int  # the polynomial degree that is integrated exactly on a cell
    tau: float | str = 0.0  # set to a number or "auto" if there is a stabilization; see `discretize`
    requested_tau: float | str | None = None  # see `built_in`
    averaging: str = "none"  # or "power": see `discretize`

    def __init__(self, degree: int | None = None) -> None:
        self.requested_degree = degree

    @abstractmethod
    def head_element(self) -> Any:
        """The scikit-fem element of u."""

    @abstractmethod
    def flux_element(self) -> Any:
        """The scikit-fem element of q."""

    @abstractmethod
    def trace_element(self) -> TraceElement:
        """The element of the unknowns that cells share."""

    @property
    @abstractmethod
    def is_conservative(self) -> bool:
        """Whether every cell's numerical fluxes balance its source and match its neighbours'."""

    @property
    @abstractmethod
    def flux_order(self) -> int:
        """The order in h of the flux, at best. Error estimates assume no faster convergence."""

    @property
    def head_order(self) -> int:
        """The order in h of the head, at best."""
        return self.degree + 1

    @property
    def is_stabilized(self) -> bool:
        """Whether its forms use τ."""
        return False

    @property
    def highest_degree(self) -> int:
        """The highest polynomial degree in its spaces; for Q_k, in each variable. Quadrature is at least twice this."""
        elements = self.head_element(), self.flux_element()
        stated = max(element.maxdeg for element in elements) if self.cell_type in SIMPLICES else self.degree
        if type(self).__module__.startswith("rtqmc."):  # only a user's elements need measuring
            return int(stated)
        return int(max(stated, *(polynomial_degree(element, self.cell_type) for element in elements)))

    def check(self, mesh: Mesh) -> None:  # noqa: B027
        """Warn or refuse, if the scheme is known to fail on this mesh."""

    @property
    def label(self) -> str:
        """The name, with the degree unless it is the default, as in "rt" or "ldg-h:1"."""
        return self.name if self.degree == self.degrees[self.cell_type][0] else f"{self.name}:{self.degree}"

    def describe(self) -> dict[str, Any]:
        """The scheme as a study file gives it."""
        keys = {"name": self.name, "degree": self.degree, "quadrature": self.quadrature}
        if self.tau:
            keys["tau"] = self.tau
        if self.averaging != "none":
            keys["averaging"] = self.averaging
        return keys

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        return f"<Scheme {self.label if hasattr(self, 'cell_type') else type(self).__name__}>"
