"""The equation of the schemes that solve for the head alone.

Find u, with the given head projected onto the Dirichlet facets, such that for all v that are zero there

    (K ∇u, ∇v) = (f, v) − ⟨q_N, v⟩

where K = 1/a is the conductivity, and q_N the given outward flux on the other facets. The flux is q = −K ∇u.
"""

from __future__ import annotations

from typing import Any

from skfem import BilinearForm
from skfem.helpers import dot, grad

from rtqmc.fem.elements import SIMPLICES, broken_vector, function_count
from rtqmc.fem.spaces import TraceElement
from rtqmc.schemes.scheme import Scheme, times


@BilinearForm
def stiffness(u: Any, v: Any, w: Any) -> Any:
    """A: (K ∇u, ∇v)"""
    return dot(times(w.K, grad(u)), grad(v))


class PrimalScheme(Scheme):
    """A scheme for u alone. A subclass gives `head_element`, whose unknowns must be values at points.

    If `stiffness` is replaced, every sample goes to SuperLU.

    Args:
        degree: One of its `degrees`; by default the first.

    >>> import rtqmc
    >>> import skfem
    >>> class Quadratic(PrimalScheme):
    ...     name, degrees = "my-p2", {"triangle": (2,)}
    ...
    ...     def head_element(self):
    ...         return skfem.ElementTriP2()
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("square"), rtqmc.Lognormal(quantity="conductivity"), source=1)
    >>> round(rtqmc.Average("u")(rtqmc.discretize(problem, Quadratic).solve()), 4)
    0.0351
    """

    stiffness = stiffness

    def flux_element(self) -> Any:
        """The broken space that holds ∇u, onto which q is projected where it is reported as a field."""
        return broken_vector(self.cell_type, self.degree - (self.cell_type in SIMPLICES))

    def trace_element(self) -> TraceElement:
        """Cells share the unknowns of u itself."""
        return TraceElement(self.head_element(), is_continuous=True, has_inner_nodes=True)

    @property
    def is_conservative(self) -> bool:
        """With one unknown on each facet and no others, each equation is the mass balance of one facet."""
        element = self.head_element()
        return element.facet_dofs == 1 and function_count(element) == element.refdom.nfacets

    @property
    def flux_order(self) -> int:
        """k."""
        return self.degree
