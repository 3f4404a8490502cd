"""The equations that the mixed, LDG-H and HHO schemes share: those of the paper's section on HDG methods.

Find q and u, broken from cell to cell, and a trace m on the facets, such that for all r, v and μ

    (a q, r) − (u, ∇·r) + ⟨m, r·n⟩ = 0              A q − Bᵀ u + C m = 0
    (∇·q, v) + s(u − m, v)         = (f, v)         B q + S u − T m  = f
    ⟨q·n, μ⟩ + s(u − m, μ)         = ⟨q_N, μ⟩       Cᵀ q + Tᵀ u − G m = h

(·,·) sums over the cells and ⟨·,·⟩ over their boundaries. On Dirichlet facets μ is zero, and m is the projection of the
given head. q_N is the given outward flux on the others. The paper has u = 0 on the whole boundary.

The stabilization s is each scheme's own. It is bilinear, so its one form gives three matrices:
S from s(u, v), T from s(m, v), and G from s(m, μ). G is not the paper's functional of that name, which is zero here.
"""

from __future__ import annotations

from typing import Any, ClassVar

from skfem import BilinearForm
from skfem.helpers import div, dot

from rtqmc.fem.spaces import TraceElement, broken_trace
from rtqmc.schemes.scheme import Scheme, times


@BilinearForm
def darcy(q: Any, r: Any, w: Any) -> Any:
    """A: (a q, r)"""
    return dot(times(w.a, q), r)


@BilinearForm
def divergence(q: Any, v: Any, w: Any) -> Any:
    """B: (∇·q, v)"""
    return div(q) * v


@BilinearForm
def normal_flux(m: Any, r: Any, w: Any) -> Any:
    """C: ⟨m, r·n⟩"""
    return m * dot(r, w.n)


class HybridizedScheme(Scheme):
    """A scheme for q, u and a trace m. A subclass gives `flux_element`, `head_element` and perhaps a `stabilization`.

    The stabilization is a symmetric, positive semidefinite `BilinearForm` on the cells' boundaries. It finds in `w`:
    `tau`, the normal `n`, the points `x`, the cell's height `h` with the side as its base, and `project`, the L²
    projection onto the trace space. If `darcy` is replaced, every sample goes to SuperLU.

    Args:
        degree: One of its `degrees`; by default the first.

    >>> import rtqmc
    >>> import skfem
    >>> class RaviartThomas(HybridizedScheme):
    ...     name, degrees = "my-rt", {"triangle": (0,)}
    ...
    ...     def flux_element(self):
    ...         return skfem.ElementTriRT1()
    ...
    ...     def head_element(self):
    ...         return rtqmc.schemes.broken("triangle", 0)
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("square"), rtqmc.Lognormal(quantity="conductivity"), source=1)
    >>> rtqmc.testing.assert_conservative(rtqmc.discretize(problem, RaviartThomas))
    """

    darcy = darcy
    divergence = divergence
    normal_flux = normal_flux
    stabilization: ClassVar[Any] = None

    is_tau_per_length: ClassVar[bool] = True  # whether the automatic τ is K over the domain's size, or just K
    is_mixed: ClassVar[bool] = False  # q is sought in H(div), unless there is a stabilization

    def trace_element(self) -> TraceElement:
        """P_k on each facet."""
        return broken_trace(self.cell_type, self.degree)

    @property
    def is_stabilized(self) -> bool:
        """Whether it has a stabilization."""
        return self.stabilization is not None

    @property
    def is_conservative(self) -> bool:
        """The third equation balances each facet if μ can be 1 on that facet alone."""
        return not self.trace_element().is_continuous

    @property
    def flux_order(self) -> int:
        """k + 1."""
        return self.degree + 1

    @property
    def has_stream_function(self) -> bool:
        """Whether its divergence-free fluxes are the curls of continuous P1 functions, which can be solved for."""
        return False
