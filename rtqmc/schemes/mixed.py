"""The Raviart-Thomas and Brezzi-Douglas-Marini schemes.

The mixed method seeks q in H(div), with q·n = q_N on the Neumann facets. g is the head on the Dirichlet facets:

    (a q, r) − (u, ∇·r) = −⟨g, r·n⟩_Dirichlet
    (∇·q, v)            = (f, v)

Its hybridized form is `hybridized` with no stabilization: q is broken, and m enforces its normal continuity. Both give
the same q and u (Arnold and Brezzi, 1985), so the fast solvers use the hybridized form for either.

    rt      q in RT_k     u in P_k        m in P_k
    bdm     q in BDM_k    u in P_(k−1)    m in P_k
"""

from typing import Any

from rtqmc.base.errors import warn
from rtqmc.fem.elements import CELLS, SIMPLICES, brezzi_douglas_marini, broken, raviart_thomas
from rtqmc.mesh import Mesh
from rtqmc.schemes.hybridized import HybridizedScheme


class RaviartThomas(HybridizedScheme):
    """The mixed Raviart-Thomas method."""

    name = "rt"
    degrees = dict.fromkeys(CELLS, (0, 1, 2, 3, 4))
    suggested_for = ("mixed", "raviart-thomas")
    is_mixed = True

    def flux_element(self) -> Any:
        return raviart_thomas(self.cell_type, self.degree)

    def head_element(self) -> Any:
        return broken(self.cell_type, self.degree)

    @property
    def highest_degree(self) -> int:
        return self.degree + 1

    @property
    def has_stream_function(self) -> bool:
        return self.is_mixed and self.degree == 0 and self.cell_type == "triangle"

    def check(self, mesh: Mesh) -> None:
        if self.cell_type == "hexahedron" and not mesh.is_affine:
            warn(
                "some hexahedra are not parallelepipeds. Raviart-Thomas fluxes on them lose order, and at degree 0 "
                "need not converge unless refinement straightens the cells. Use ldg-h:1 or tetrahedra."
            )


class HybridizedRaviartThomas(RaviartThomas):
    """The paper's RT-H."""

    name = "rt-h"
    is_mixed = False


class BrezziDouglasMarini(HybridizedScheme):
    """The mixed Brezzi-Douglas-Marini method."""

    name = "bdm"
    degrees = dict.fromkeys(SIMPLICES, (1, 2, 3, 4))
    is_mixed = True

    def flux_element(self) -> Any:
        return brezzi_douglas_marini(self.cell_type, self.degree)

    def head_element(self) -> Any:
        return broken(self.cell_type, self.degree - 1)

    @property
    def highest_degree(self) -> int:
        return self.degree

    @property
    def head_order(self) -> int:
        return self.degree


class HybridizedBrezziDouglasMarini(BrezziDouglasMarini):
    """The paper's BDM-H."""

    name = "bdm-h"
    is_mixed = False


SCHEMES = (RaviartThomas, HybridizedRaviartThomas, BrezziDouglasMarini, HybridizedBrezziDouglasMarini)
