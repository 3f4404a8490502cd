"""A solution, or a batch of them, as users see it: sample axis first."""

from __future__ import annotations

from copy import copy
from typing import Any, Self, TypeVar

import numpy as np
import skfem

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import one_of, whole_number
from rtqmc.base.errors import InputError, SampleError
from rtqmc.discrete.balance import LEAKAGE, SCREENS, SOURCES, STORAGE
from rtqmc.fem.integration import Cells
from rtqmc.mesh import Mesh
from rtqmc.model.assembly import head_basis, public_basis
from rtqmc.model.balance import local_defects, water_balance
from rtqmc.model.norms import FineRule, exact_values, norm_degree
from rtqmc.results.water_balance import WaterBalance
from rtqmc.schemes.catalogue import MOST_QUADRATURE
from rtqmc.solvers.batch import FIELDS, Batch, Change

AnySolution = TypeVar("AnySolution", bound="Solution")


class Solution:
    """What `Model.solve` gives. Shapes are for one y; for a batch, each array has a first axis of samples.

    Its `batch` and `is_single` are internal, so do not call the class yourself.

    >>> import rtqmc
    >>> sand = rtqmc.Lognormal(quantity="conductivity", base=2.0)
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), sand, dirichlet={"inlet": 1, "outlet": 0})
    >>> solution = rtqmc.discretize(problem).solve()
    >>> solution.u.shape, solution.flux.shape, solution.mass_defect < 1e-12
    ((316,), (316, 2), True)
    """

    _fine: FineRule | None = None  # see `with_quadrature`

    def __init__(self, batch: Batch, is_single: bool = False) -> None:
        self._batch, self._is_single, self._discretization = batch, is_single, batch.discretization

    @property
    def mesh(self) -> Mesh:
        """The mesh."""
        return self._discretization.mesh

    @property
    def y(self) -> Floats:
        """The parameters, shape (s,)."""
        return self._public(self._batch.y.T)

    @property
    def u(self) -> Floats:
        """The mean of u over each cell, shape (cells,)."""
        return self._cell_means("u")

    @property
    def gradient(self) -> Floats:
        """The mean of ∇u = −a q over each cell, shape (cells, dim)."""
        return self._cell_means("gradient")

    @property
    def flux(self) -> Floats:
        """The mean of q over each cell, shape (cells, dim)."""
        return self._cell_means("flux")

    @property
    def resistivity(self) -> Floats:
        """The scalar coefficient a at the quadrature points, shape (cells, Q). It includes an aquifer's thickness.

        Of a `CustomCoefficient`'s own tensor, it is the geometric mean of the principal values.
        """
        require_one_flow(self._batch, "the resistivity")
        coefficient = self._batch.coefficient if self._fine is None else self._fine.coefficient(self._batch)
        return self._public(self._discretization.resistivity_of(coefficient))

    @property
    def thickness(self) -> Floats:
        """The aquifer's saturated thickness in each cell, shape (cells,)."""
        if self._discretization.problem.aquifer is None:
            raise InputError("the problem has no aquifer, and so no thickness. Give it one, with a bottom.")
        return self._public(self._batch.thickness)

    @property
    def iterations(self) -> Any:
        """How many linear solves it took: a number, which is 1 for a linear problem."""
        iteration = self._batch.iteration
        counts = np.ones(len(self._batch.y), dtype=int) if iteration is None else iteration.solves.copy()
        return int(counts[0]) if self._is_single else counts

    @property
    def shortfalls(self) -> Floats:
        """How much less each well pumps than was asked, because it has run dry: shape (wells,)."""
        iteration, shape = self._batch.iteration, (len(self._batch.loads.pumping), len(self._batch.y))
        return self._public(np.zeros(shape) if iteration is None else iteration.shortfalls)

    @property
    def facet_flux(self) -> Floats:
        """∫ q̂·n over each of `mesh.fem.facets`, out of the cell `mesh.fem.f2t[0]`, shape (facets,)."""
        return self._public(self._batch.facet_flux)

    @property
    def facet_trace(self) -> Floats:
        """The mean over each of `mesh.fem.facets` of the trace m, the scheme's head there, shape (facets,)."""
        return self._public(self._batch.facet_trace)

    @property
    def cell_outflows(self) -> Floats:
        """∫ q̂·n out of each cell through each of its facets `mesh.fem.t2f.T`, shape (cells, facets of a cell).

        Each cell gives its own, and nothing is averaged. If the scheme conserves mass, a cell's sum is its
        `cell_sources` less its `cell_leakage`, and the two cells of a facet cancel unless water leaves there.
        """
        return self._public(self._batch.side_flux)

    @property
    def cell_leakage(self) -> Floats:
        """What leaves each cell by leakage, and by drains and evaporation over regions, shape (cells,)."""
        return self._public(self._batch.flows.get(LEAKAGE, np.zeros((self.mesh.cell_count, len(self._batch.y)))))

    @property
    def cell_sources(self) -> Floats:
        """∫ f over each cell, with wells and storage: shape (cells,), for all samples alike unless that is random."""
        flows = self._batch.flows
        sources = flows[SOURCES] - flows.get(SCREENS, 0.0) - flows.get(STORAGE, 0.0)
        return sources[:, 0] if sources.shape[1] == 1 else self._public(sources)

    @property
    def water_balance(self) -> WaterBalance:
        """What enters and leaves, by boundary, line, well, source and leakage. For a batch, that of its mean."""
        means = {key: values.mean(axis=1, keepdims=True) for key, values in self._batch.flows.items()}
        return water_balance(self._discretization, means)

    @property
    def cell_defects(self) -> Floats:
        """|net outflow − ∫ f| of each cell over the largest Σ|facet flux| + |∫ f| of any, shape (cells,)."""
        return self._public(self._discretization.balance.cell_defects(self._batch.flows))

    @property
    def mass_defect(self) -> Any:
        """The largest of the `cell_defects`: a number."""
        return self._public(self._discretization.balance.cell_defects(self._batch.flows).max(axis=0))

    @property
    def local_defects(self) -> Floats:
        """|net outflow − ∫ f| of each cell, less rounding, over its own Σ|facet flux| + |∫ f|, shape (cells,)."""
        return self._public(self._local_defects())

    @property
    def local_mass_defect(self) -> Any:
        """The largest of the `local_defects`: a number."""
        return self._public(self._local_defects().max(axis=0))

    @property
    def quadrature_points(self) -> Floats:
        """Shape (dim, cells, Q), for all samples alike. For the norm of an error, see `with_quadrature`."""
        return self._rule.points()

    @property
    def quadrature_weights(self) -> Floats:
        """Shape (cells, Q), for all samples alike."""
        return self._rule.weights.copy()

    def values(self, of: str) -> Floats:
        """At the quadrature points: "u" with shape (cells, Q), "gradient" or "flux" with (dim, cells, Q)."""
        of = one_of("field", of, FIELDS)
        values = self._batch.values(of) if self._fine is None else self._fine.values(self._batch, of)
        return self._public(values[:, 0] if of == "u" else values.swapaxes(0, 1))

    def with_quadrature(self, degree: int | None = None) -> Self:
        """The same solution, with its `values`, `resistivity`, quadrature points and `to_skfem` on another rule.

        Use it for any norm of an error. At the scheme's own points the solution can be far better than elsewhere.

        Args:
            degree: The polynomial degree to integrate exactly. The default follows the scheme's, and suits errors.
        """
        scheme = self._discretization.scheme
        degree = norm_degree(scheme) if degree is None else whole_number("degree", degree, 1, MOST_QUADRATURE)
        return on_rule(self, FineRule(self.mesh, degree))

    def error(self, of: str, exact: Any) -> Any:
        """The L² norm of a field less the exact one: a number. Its rule is that of `with_quadrature`.

        Args:
            of: "u", "gradient" or "flux".
            exact: An expression, a number or a function of x, for all samples alike. For a vector, a list of its
                components, or a function that gives the shape of x.

        >>> import rtqmc
        >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), rtqmc.Lognormal(quantity="conductivity"),
        ...                         dirichlet={"inlet": 0, "outlet": 1})
        >>> round(rtqmc.discretize(problem).solve().error("u", "x") * 32 * 12**0.5, 9)  # steps of h: h / √12
        1.0
        """
        of = one_of("field", of, FIELDS)
        rule = self._fine or FineRule(self.mesh, norm_degree(self._discretization.scheme))
        gaps = rule.values(self._batch, of) - exact_values(of, exact, rule)[..., None]
        return self._public(np.sqrt(np.einsum("cq,ckqb,ckqb->b", rule.weights, gaps, gaps)))

    def to_skfem(self, of: str) -> tuple[Any, Floats]:
        """A scikit-fem basis in the mesh's own coordinates, and the coefficients of a field in it.

        The gradient, and the flux of a primal scheme, are projected onto the scheme's broken flux space. The basis
        has the solution's quadrature points, so for the norm of an error call `with_quadrature` first.
        """
        of, discretization = one_of("field", of, FIELDS), self._discretization
        element = discretization.space_of(of).element
        is_broken = (
            of == "gradient" or discretization.balance.has_sinks_on_facets or discretization.scheme.is_stabilized
        )
        if is_broken and isinstance(element, skfem.element.ElementHdiv):  # the flux jumps across a river
            element = skfem.ElementDG(element)
        rule = self._rule
        basis = head_basis(discretization, rule) if of == "u" else public_basis(discretization, element, rule)
        vector = np.zeros((basis.N, len(self._batch.y)))
        vector[basis.element_dofs.T] = self._batch.coefficients(of)
        return basis, self._public(vector)

    def __repr__(self) -> str:
        samples = "" if self._is_single else f", {len(self._batch.y)} samples"
        return f"<Solution of {self._discretization.scheme.label} on {self.mesh.cell_count:,} cells{samples}>"

    @property
    def _rule(self) -> Cells:
        return self._fine or self._discretization.cells

    def _local_defects(self) -> Floats:
        require_one_flow(self._batch, "a local defect")
        return local_defects(self._discretization, self._batch.flows, self._batch.factor.coefficients)

    def _cell_means(self, of: str) -> Floats:
        means = np.einsum("ckqb,cq->ckb", self._batch.values(of), self._discretization.cells.averaging[:, 0])
        return self._public(means[:, 0] if of == "u" else means)

    def _public(self, values: Floats, may_be_infinite: bool = False) -> Any:
        require_finite(np.where(values == np.inf, 0.0, values) if may_be_infinite else values, "the solution")
        view = np.moveaxis(values, -1, 0)
        view.flags.writeable = False
        if self._is_single:
            return view[0] if view.ndim > 1 else float(view[0])
        return view


def batch_of(solution: object) -> Batch:
    """What a `Solution` wraps. This is the one way in for the rest of the package."""
    if not isinstance(solution, Solution):
        raise InputError(f"an output takes a Solution, not a {type(solution).__name__}. Pass model.solve(y).")
    return solution._batch  # noqa: SLF001


def on_rule(solution: AnySolution, rule: FineRule) -> AnySolution:
    """A copy that is read at the points of this rule."""
    vars(other := copy(solution))["_fine"] = rule
    return other


def require_one_flow(batch: Batch, what: str) -> None:
    """Refuse the change that wells cause in a problem that is not linear, since that solves no problem of its own."""
    if isinstance(batch, Change):
        raise InputError(
            f"this problem is not linear, so the change due to wells is no flow of its own, and {what} cannot be taken "
            "of it. Use its u, gradient or flux, or leave due_to out."
        )


def shaped_like(solution: Solution, values: Floats, may_be_infinite: bool = False) -> Any:
    """`values` with the sample axis last, as `solution` shows its own: with it first, or without it for one y."""
    return solution._public(values, may_be_infinite)  # noqa: SLF001


def require_finite(values: Floats, what: str) -> None:
    """Name the first sample, along the last axis, that holds a NaN or an infinity."""
    if not (finite := np.isfinite(values)).all():
        sample = int(np.argmin(finite.reshape(-1, values.shape[-1]).all(axis=0)))
        raise SampleError(f"{what} is not finite. Check the sizes of the data and the coefficient.", sample)
