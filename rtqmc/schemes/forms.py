"""The weak forms of the hybridized schemes, as matrices on each cell.

(a q, r) − (u, ∇·r) + ⟨m, r·n⟩ = 0                A q − Bᵀ u + C m = 0
(∇·q, v) + ⟨τ (u − m), v⟩      = (f, v)           B q + S u − T m = f
⟨q·n + τ (u − m), μ⟩           = ⟨h, μ⟩           Σ_cells Cᵀ q + Tᵀ u − G m = h
"""

from dataclasses import dataclass

from rtqmc.base.arrays import Floats
from rtqmc.schemes.discretization import Discretization


@dataclass(frozen=True)
class Forms:
    """The blocks that do not depend on y, each (cells, test functions, trial functions).

    `side_flux` gives the numerical flux through each side from q, u and m.
    """

    B: Floats
    C: Floats
    S: Floats
    T: Floats
    G: Floats
    side_flux: tuple[Floats, Floats, Floats]


def hybrid_forms(discretization: Discretization) -> Forms:
    """The forms on the scheme's spaces."""
    cells, sides, tau = discretization.cells, discretization.sides(), discretization.tau[:, None, None]
    flux, head = discretization.flux, discretization.head
    div_q = cells.basis(flux.element, "div")
    q_n = sides.normal_part(sides.basis(flux.element))
    u, m, one = sides.basis(head.element), discretization.trace.basis(sides), sides.indicators()
    return Forms(
        B=cells.integral(head.table, div_q),
        C=sides.integral(q_n, m),
        S=tau * sides.integral(u, u),
        T=tau * sides.integral(u, m),
        G=tau * sides.integral(m, m),
        side_flux=(sides.integral(one, q_n), tau * sides.integral(one, u), -tau * sides.integral(one, m)),
    )
