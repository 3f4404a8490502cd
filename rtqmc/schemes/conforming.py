"""Continuous Lagrange elements, for the equation in `primal`:

    (K ∇u, ∇v) = (f, v) − ⟨q_N, v⟩        u in continuous P_k, or Q_k

The flux −K ∇u jumps between cells, so mass is not conserved cell by cell.
"""

from typing import Any

from rtqmc.fem.elements import CELLS, lagrange
from rtqmc.schemes.primal import PrimalScheme


class Conforming(PrimalScheme):
    """The standard finite element method."""

    name = "conforming"
    degrees = dict.fromkeys(CELLS, (1, 2, 3, 4))
    aliases = {"p1": 1}
    suggested_for = ("cg", "fem", "lagrange", "p2")

    def head_element(self) -> Any:
        return lagrange(self.cell_type, self.degree)


SCHEMES = (Conforming,)
