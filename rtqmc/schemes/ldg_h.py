"""The hybridizable local discontinuous Galerkin scheme, LDG-H, and the embedded scheme, EDG.

    (a q, r) − (u, ∇·r) + ⟨m, r·n⟩ = 0              darcy, divergence, normal_flux
    (∇·q, v) + ⟨τ (u − m), v⟩      = (f, v)         divergence, stabilization, load
    ⟨q·n + τ (u − m), μ⟩           = ⟨q_N, μ⟩       normal_flux, stabilization

with q in P_k^d and u in P_k on each cell, and m in P_k on each facet; read Q_k on quadrilaterals and hexahedra.
The numerical flux is q̂·n = q·n + τ (u − m), where τ > 0 is the same in every sample; the paper takes 1. The other
forms, and the notation, are in `hybridized`. See Cockburn, Gopalakrishnan and Lazarov, SIAM J. Numer. Anal. 47 (2009).
"""

from typing import Any

from skfem import BilinearForm

from rtqmc.fem.elements import CELLS, broken, broken_vector
from rtqmc.fem.spaces import TraceElement, continuous_trace
from rtqmc.schemes.hybridized import HybridizedScheme


@BilinearForm
def stabilization(u: Any, v: Any, w: Any) -> Any:
    """⟨τ u, v⟩, where either of u and v may be a head or a trace."""
    return w.tau * u * v


class LDGH(HybridizedScheme):
    """The paper's LDG-H."""

    name = "ldg-h"
    degrees = dict.fromkeys(CELLS, (0, 1, 2, 3, 4))
    suggested_for = ("hdg", "ldg")
    stabilization = stabilization

    def flux_element(self) -> Any:
        return broken_vector(self.cell_type, self.degree)

    def head_element(self) -> Any:
        return broken(self.cell_type, self.degree)


class EDG(LDGH):
    """LDG-H with a continuous trace. It has far fewer unknowns, but its facets no longer balance one by one."""

    name = "edg"
    degrees = dict.fromkeys(CELLS, (1, 2, 3, 4))

    def trace_element(self) -> TraceElement:
        return continuous_trace(self.cell_type, self.degree)

    @property
    def flux_order(self) -> int:
        return self.degree


SCHEMES = (LDGH, EDG)
