"""The equations that the mixed, LDG-H and HHO schemes share: those of the paper's section on HDG methods.

Find q and u, broken from cell to cell, and a trace m on the facets, such that for all r, v and μ

    (a q, r) − (u, ∇·r) + ⟨m, r·n⟩ = 0              A q − Bᵀ u + C m = 0
    (∇·q, v) + s(u − m, v)         = (f, v)         B q + S u − T m  = f
    ⟨q·n, μ⟩ + s(u − m, μ)         = ⟨h, μ⟩         Cᵀ q + Tᵀ u − G m = h

(·,·) sums over the cells and ⟨·,·⟩ over their boundaries. m is the projection of g on Dirichlet facets, where μ is
zero, and h is the Neumann data. The stabilization s is each scheme's own, and gives S, T and G.
"""

from typing import Any, ClassVar

from skfem import BilinearForm
from skfem.helpers import div, dot

from rtqmc.fem.trace import TraceElement, broken_trace
from rtqmc.schemes.scheme import Scheme


@BilinearForm
def darcy(q: Any, r: Any, w: Any) -> Any:
    """A: (a q, r)"""
    return w.a * dot(q, r)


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

    The stabilization is a symmetric `BilinearForm` on the cells' boundaries. It finds in `w`: `tau`, the normal `n`,
    the cell's height `h` over the side, the points `x`, and `project`, the L² projection onto the trace space.
    Any form may be replaced. With a `darcy` that differs from (a q, r), every sample goes to SuperLU.
    """

    darcy = darcy
    divergence = divergence
    normal_flux = normal_flux
    stabilization: ClassVar[Any] = None

    is_tau_per_length: ClassVar[bool] = True  # τ is a conductivity over a length, or else a conductivity
    is_mixed: ClassVar[bool] = False  # q is sought in H(div), so that m is needed only on the boundary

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
