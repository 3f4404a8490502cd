"""The hybrid high-order scheme of mixed order, on simplices: the paper's remark on HHO methods.

    (a q, r) − (u, ∇·r) + ⟨m, r·n⟩   = 0
    (∇·q, v) + ⟨τ/h (Π u − m), Π v⟩  = (f, v)
    ⟨q·n + τ/h (Π u − m), μ⟩         = ⟨q_N, μ⟩

with q in P_k^d and u in P_(k+1) on each cell, and m in P_k on each facet. Π is the L² projection onto P_k on a facet,
h is the cell's height with that facet as its base, and τ is a conductivity. So degree 0 has the unknowns of `rt-h`, and
a head of second order. The forms other than the stabilization are in `hybridized`.
"""

from typing import Any

from skfem import BilinearForm

from rtqmc.fem.elements import SIMPLICES, broken, broken_vector
from rtqmc.schemes.hybridized import HybridizedScheme


@BilinearForm
def stabilization(u: Any, v: Any, w: Any) -> Any:
    """⟨τ/h Π u, Π v⟩, where either of u and v may be a head or a trace."""
    return w.tau / w.h * w.project(u) * w.project(v)


class HHO(HybridizedScheme):
    """HHO with the stabilization of Lehrenfeld and Schöberl."""

    name = "hho"
    degrees = dict.fromkeys(SIMPLICES, (0, 1, 2, 3, 4))
    stabilization = stabilization
    is_tau_per_length = False

    def flux_element(self) -> Any:
        return broken_vector(self.cell_type, self.degree)

    def head_element(self) -> Any:
        return broken(self.cell_type, self.degree + 1)

    @property
    def head_order(self) -> int:
        return self.degree + 2


SCHEMES = (HHO,)
