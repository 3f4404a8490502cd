"""A scheme's weak forms, assembled on each cell. The blocks are named as in `schemes/hybridized.py`."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import skfem

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError, warn
from rtqmc.discrete.discretization import Discretization
from rtqmc.discrete.stabilization import tau_by_cell
from rtqmc.fem.elements import function_count, numbering
from rtqmc.fem.integration import cell_matrices
from rtqmc.fem.spaces import broken_trace
from rtqmc.fields.tensors import Tensor
from rtqmc.linalg.dense import cellwise
from rtqmc.linalg.sparse import sparse_map
from rtqmc.schemes import hybridized, primal
from rtqmc.schemes.catalogue import is_built_in

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Blocks:
    """The blocks of a hybridized scheme that do not depend on y, each (cells, test functions, trial functions)."""

    B: Floats
    C: Floats
    S: Floats
    T: Floats
    G: Floats


def hybridized_blocks(discretization: Discretization) -> Blocks:
    """Assemble the forms of a hybridized scheme."""
    scheme: Any = discretization.scheme
    cells, sides = discretization.cells, discretization.sides()
    flux, head, trace = discretization.flux.element, discretization.head.element, discretization.trace.element
    B = cell_matrices(scheme.divergence, cells.basis(flux), cells.basis(head))
    C = cell_matrices(scheme.normal_flux, sides.basis(trace), sides.basis(flux))
    S, T, G = _stabilization(discretization, [(head, head), (trace, head), (trace, trace)])
    blocks = Blocks(B, C, S, T, G)
    _require_consistent(scheme.name, blocks)
    return blocks


def is_flux_conforming(discretization: Discretization) -> bool:
    """Whether the flux element lies in H(div), as scikit-fem joins it between cells.

    One with several functions on a facet does not where two cells run along that facet in opposite directions.
    """
    scheme, flux, trace = discretization.scheme, discretization.flux.element, discretization.trace
    if is_built_in(scheme):
        return isinstance(flux, skfem.element.ElementHdiv)
    sides, dofs = discretization.sides(), numbering(discretization.mesh.fem, flux)
    C = cell_matrices(hybridized.normal_flux, sides.basis(trace.element), sides.basis(flux))
    jumps = sparse_map(trace.dofs[:, None], dofs.element_dofs.T[:, :, None], C, (trace.count, dofs.N))
    jumps.sum_duplicates()  # SciPy 1.13.0 does not
    inner = np.flatnonzero(np.bincount(trace.dofs.ravel()) > 1)
    return bool(np.abs(jumps[inner].data).max(initial=0.0) <= _ROUNDING * np.abs(C).max())


def side_stabilization(discretization: Discretization) -> list[Floats]:
    """The parts of the numerical flux out of each side that come from u and from −m, each (cells, sides, n)."""
    indicators = broken_trace(discretization.mesh.cell_type, 0)
    trials = discretization.head.element, discretization.trace.element
    return _stabilization(discretization, [(trial, indicators) for trial in trials])


class SideFlux:
    """The numerical flux out of each side (cells, sides, B) of a stabilized scheme, straight from its definition."""

    def __init__(self, discretization: Discretization) -> None:
        self.from_q, (self.from_u, self.from_m) = discretization.outflows, side_stabilization(discretization)

    def __call__(self, q: Floats, u: Floats, m: Floats) -> Floats:
        """From the coefficients of the three unknowns on each cell."""
        return cellwise(self.from_q, q) + cellwise(self.from_u, u) - cellwise(self.from_m, m)


def _stabilization(discretization: Discretization, pairs: list[tuple[Any, Any]]) -> list[Floats]:
    """The stabilizing form on each pair of a trial and a test element."""
    scheme: Any = discretization.scheme
    if not scheme.is_stabilized:
        count = discretization.mesh.cell_count
        return [np.zeros((count, function_count(test), function_count(trial))) for trial, test in pairs]
    sides = discretization.sides()
    extras = {
        "tau": tau_by_cell(discretization.problem, scheme)[:, None],
        "project": partial(_projected, discretization.trace.projection(sides)),
    }
    bases = {element: sides.basis(element, **extras) for element in {element for pair in pairs for element in pair}}
    try:
        return [cell_matrices(scheme.stabilization, bases[trial], bases[test]) for trial, test in pairs]
    except AttributeError as error:
        raise InputError(
            f"the stabilization of the scheme {scheme.name} fails: {error} It is the same in every sample, so its w "
            "holds only tau, n, h, x and project."
        ) from None


def _projected(projection: Floats, values: Any) -> Floats:
    return np.asarray(values) @ projection.T


class WeightedForm:
    """The one form that holds the coefficient: `darcy`, or for a primal scheme `stiffness`."""

    def __init__(self, discretization: Discretization) -> None:
        scheme: Any = discretization.scheme
        self.discretization = discretization
        self.form = scheme.stiffness if discretization.is_primal else scheme.darcy
        self._standard = primal.stiffness if discretization.is_primal else hybridized.darcy
        self._basis: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """Workers make their own basis, which is large."""
        return vars(self) | {"_basis": None}

    def __call__(self, coefficient: Floats, tensor: Tensor) -> Floats:
        """The cells' matrices (cells, n, n) for one sample's coefficient (cells, Q) and tensor."""
        discretization = self.discretization
        if self._basis is None:
            self._basis = discretization.cells.basis(discretization.primary_space.element)
        given, inverse = tensor.for_forms(coefficient)
        a, K = (inverse, given) if discretization.is_primal else (given, inverse)
        try:
            return cell_matrices(self.form, self._basis, self._basis, a=a, K=K)
        except ValueError:
            if not discretization.problem.has_tensor:
                raise
            raise InputError(
                f"the scheme {discretization.scheme.name} takes the coefficient for a scalar, and here it is a tensor. "
                "Multiply by it with rtqmc.schemes.times."
            ) from None

    @property
    def is_standard(self) -> bool:
        """Whether it is the package's own form, of which the fast solvers have closed forms."""
        return self.form is self._standard

    def check_replaced(self) -> None:
        """Refuse a form of a user's own that the solvers cannot take, and say what it does not change."""
        tensor = self.discretization.tensor.at(np.zeros((1, self.discretization.problem.dimension)))
        name, matrices = self.discretization.scheme.name, self(np.ones(self.discretization.cells.weights.shape), tensor)
        if self.discretization.is_primal and not _vanishes(matrices.sum(axis=2), matrices):
            raise _inconsistent(name, "its stiffness form")
        derived = "flux" if self.discretization.is_primal else "gradient"
        warn(
            f"the scheme {name} replaces the form that holds the coefficient, so each sample goes to SuperLU. Its "
            f"{derived} and energy still follow from a q + ∇u = 0: put other physics in the problem, not in the form."
        )


def _require_consistent(name: str, blocks: Blocks) -> None:
    """A constant head must drive no flow. The solvers rely on that, and on the functions of u and m summing to 1."""
    if not _vanishes(blocks.B.sum(axis=1) - blocks.C.sum(axis=2), blocks.C):
        raise _inconsistent(name, "its divergence and normal_flux forms")
    if not (
        _vanishes(blocks.S.sum(axis=2) - blocks.T.sum(axis=2), blocks.S)
        and _vanishes(blocks.T.sum(axis=1) - blocks.G.sum(axis=2), blocks.G)
    ):
        raise _inconsistent(name, "its stabilization")


def _inconsistent(name: str, culprit: str) -> InputError:
    return InputError(
        f"in the scheme {name}, a constant head drives a flow through {culprit}. Check the signs, that the quadrature "
        "is exact for them, and that the unknowns of u and m are values at points."
    )


def _vanishes(values: Floats, beside: Floats) -> bool:
    """Whether each cell's `values` are rounding, beside its largest entry of a block."""
    largest = np.abs(beside).reshape(len(beside), -1).max(axis=1)
    return bool((np.abs(values).reshape(len(values), -1) <= _ROUNDING * largest[:, None]).all())
