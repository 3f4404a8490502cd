"""The schemes that exist: for each name, degree and cell, its spaces."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import skfem
from skfem.element import ElementHdiv
from skfem.refdom import RefLine

from rtqmc.base.checks import one_of, whole_number
from rtqmc.base.errors import InputError

MOST_QUADRATURE = 30


class ElementLineRT1(ElementHdiv):
    """The lowest-order Raviart-Thomas element on an interval, which scikit-fem lacks."""

    nodal_dofs = 1
    maxdeg = 1
    dofnames = ("u^n",)
    doflocs = np.array([[0.0], [1.0]])
    refdom = RefLine

    def orient(self, mapping: Any, i: int, tind: Any = None) -> Any:
        """+1 in the first cell of the end point i, else -1."""
        mesh = mapping.mesh
        signs = np.where(mesh.f2t[0, mesh.t2f[i]] == np.arange(mesh.t.shape[1]), 1, -1)
        return signs if tind is None else signs[tind]

    def lbasis(self, X: Any, i: int) -> tuple[Any, Any]:
        """Unit outflow through the end point i."""
        return X - (1 - i), np.ones_like(X[0])


LAGRANGE = {
    "interval": (skfem.ElementLineP0, skfem.ElementLineP1, skfem.ElementLineP2),
    "triangle": (skfem.ElementTriP0, skfem.ElementTriP1, skfem.ElementTriP2),
    "quadrilateral": (skfem.ElementQuad0, skfem.ElementQuad1, skfem.ElementQuad2),
    "tetrahedron": (skfem.ElementTetP0, skfem.ElementTetP1, skfem.ElementTetP2),
    "hexahedron": (skfem.ElementHex0, skfem.ElementHex1, skfem.ElementHex2),
}
# scikit-fem counts Raviart-Thomas degrees from 1.
_HDIV = {
    ("rt", 0, "interval"): ElementLineRT1,
    ("rt", 0, "triangle"): skfem.ElementTriRT1,
    ("rt", 0, "quadrilateral"): skfem.ElementQuadRT1,
    ("rt", 0, "tetrahedron"): skfem.ElementTetRT1,
    ("rt", 0, "hexahedron"): skfem.ElementHexRT1,
    ("rt", 1, "triangle"): skfem.ElementTriRT2,
    ("bdm", 1, "triangle"): skfem.ElementTriBDM1,
}
_DEGREES_ON_ANY_CELL = {"ldg-h": (0, 1), "edg": (1,), "conforming": (1, 2)}
NAMES = ("rt", "rt-h", "bdm", "bdm-h", *_DEGREES_ON_ANY_CELL)
_SYNONYMS = {
    "hdg": "ldg-h",
    "ldg": "ldg-h",
    "mixed": "rt",
    "raviart-thomas": "rt",
    "cg": "conforming",
    "p2": "conforming:2",
}


def degrees(name: str, cell_type: str) -> tuple[int, ...]:
    """The degrees in which a scheme exists on a kind of cell, the default first."""
    family = name.removesuffix("-h")
    in_hdiv = tuple(degree for other, degree, cell in _HDIV if (other, cell) == (family, cell_type))
    return _DEGREES_ON_ANY_CELL.get(name, in_hdiv)


@dataclass(frozen=True)
class Scheme:
    """A scheme on one kind of cell. `tau` is a number or "auto", and 0 where there is no stabilization."""

    name: str
    degree: int
    cell_type: str
    tau: float | str
    quadrature: int

    @property
    def label(self) -> str:
        """The name, with the degree unless it is the default: `rt`, `ldg-h:1`."""
        is_default = self.degree == degrees(self.name, self.cell_type)[0]
        return self.name if is_default else f"{self.name}:{self.degree}"

    @property
    def is_conservative(self) -> bool:
        """Whether every cell's numerical fluxes balance its source and match its neighbours'."""
        return self.name not in ("edg", "conforming")

    @property
    def is_mixed(self) -> bool:
        """Whether the flux is sought in H(div), with no trace unknown."""
        return self.name in ("rt", "bdm")

    @property
    def is_simplicial(self) -> bool:
        """Whether the cells are intervals, triangles or tetrahedra."""
        return self.cell_type not in ("quadrilateral", "hexahedron")

    def head_element(self) -> Any:
        """The scikit-fem element of u."""
        if self.name == "conforming":
            return LAGRANGE[self.cell_type][self.degree]()
        return self._broken(self.degree - self.name.startswith("bdm"))

    def flux_element(self) -> Any:
        """The element of q. For `conforming`, the broken space in which its flux is reported."""
        if hdiv := _HDIV.get((self.name.removesuffix("-h"), self.degree, self.cell_type)):
            return hdiv()
        degree = self.degree - (self.name == "conforming" and self.is_simplicial)
        return skfem.ElementVector(self._broken(degree))

    def _broken(self, degree: int) -> Any:
        element = LAGRANGE[self.cell_type][degree]()
        return skfem.ElementDG(element) if degree else element

    def describe(self) -> dict[str, Any]:
        """The scheme as a study file gives it."""
        keys = {"name": self.name, "degree": self.degree, "quadrature": self.quadrature}
        return keys | ({"tau": self.tau} if self.tau else {})


def choose_scheme(
    cell_type: str, name: str, degree: int | None = None, tau: float | str = 1.0, quadrature: int | None = None
) -> Scheme:
    """The scheme of that name, which may carry its degree as in `ldg-h:1`; or an error that lists them all."""
    name, colon, suffix = str(name).partition(":")
    stated = [] if degree is None else [whole_number("degree", degree, 0)]
    if colon:
        stated.append(whole_number(f"the degree of {name}", int(suffix) if suffix.isdecimal() else suffix, 0))
    name = one_of("scheme", name, (*NAMES, "p1"), _SYNONYMS)
    if name == "p1":
        name, stated = "conforming", [*stated, 1]
    if len(set(stated)) > 1:
        raise InputError(f"the scheme is given the degrees {stated[0]} and {stated[-1]}. Keep one.")
    existing = degrees(name, cell_type)
    if not existing or not set(stated) <= set(existing):
        listed = ", ".join(f"{other}:{k}" for other in NAMES for k in degrees(other, cell_type))
        asked = f"{name} of degree {stated[0]}" if stated else name
        raise InputError(f"there is no {asked} on {cell_type} cells. Choose from (name:degree) {listed}.")

    degree = stated[0] if stated else existing[0]
    exact_mass_matrices = max(2, 2 * (degree + name.startswith("rt")))
    asked_for = 0 if quadrature is None else whole_number("quadrature", quadrature, 0, MOST_QUADRATURE)
    tau = tau if name in ("ldg-h", "edg") else 0.0
    return Scheme(name, degree, cell_type, tau, max(exact_mass_matrices, asked_for))
