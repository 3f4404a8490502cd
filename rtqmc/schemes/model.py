"""A discretized problem: all work that does not depend on y, done once."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import number_above, one_of
from rtqmc.base.errors import InputError
from rtqmc.base.threads import one_thread
from rtqmc.mesh import Mesh
from rtqmc.problem import Problem
from rtqmc.schemes import stream
from rtqmc.schemes.batch import Batch
from rtqmc.schemes.catalogue import Scheme, choose_scheme
from rtqmc.schemes.cautions import check_scheme
from rtqmc.schemes.conforming import ConformingRoute
from rtqmc.schemes.discretization import Discretization
from rtqmc.schemes.hybrid import HybridRoute
from rtqmc.schemes.planning import Plan, plan, table_bytes, trial_contrasts
from rtqmc.schemes.solution import Solution
from rtqmc.schemes.stabilization import check_tau, default_tau
from rtqmc.schemes.uncondensed import UncondensedRoute

SOLVERS = ("auto", "cholesky", "cg", "superlu")


def discretize(
    problem: Problem,
    scheme: str = "rt",
    degree: int | None = None,
    *,
    tau: float | str | None = None,
    quadrature: int | None = None,
    solver: str = "auto",
    memory_gb: float | None = None,
) -> "Model":
    """Put `problem` on a scheme's spaces, and prepare to solve it for many y.

    `scheme` is "rt", "rt-h", "bdm", "bdm-h", "ldg-h", "edg", "conforming" or "p1", and may carry its degree,
    as in "ldg-h:1". `tau` stabilizes `ldg-h` and `edg`: a conductivity over a length, or "auto", or by default 1
    where that suits the problem and else "auto". `quadrature` is the least polynomial degree to integrate exactly.
    `solver` is "auto", "cholesky", "cg", or the plain "superlu". `memory_gb` caps the batch size.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"the problem is a {type(problem).__name__}. Give a Problem(mesh, coefficient).")
    return Model(problem, scheme, degree, Settings(tau, quadrature, solver, memory_gb))


@dataclass(frozen=True)
class Settings:
    """The keywords of `discretize`, which carry over to other meshes and schemes."""

    tau: float | str | None = None
    quadrature: int | None = None
    solver: str = "auto"
    memory_gb: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "tau", check_tau(self.tau))
        object.__setattr__(self, "solver", one_of("solver", self.solver, SOLVERS))
        if self.memory_gb is not None:
            number_above("memory_gb", self.memory_gb)

    def scheme_for(self, problem: Problem, name: str, degree: int | None) -> Scheme:
        """The scheme of that name with these settings, and with its τ decided."""
        scheme = choose_scheme(problem.mesh.cell_type, name, degree, self.tau or 1.0, self.quadrature)
        return replace(scheme, tau=default_tau(problem)) if scheme.tau and self.tau is None else scheme


class Model:
    """What `discretize` makes. `solve` is its one operation; `estimate` runs it over lattice points."""

    @one_thread()
    def __init__(self, problem: Problem, name: str, degree: int | None, settings: Settings) -> None:
        scheme = settings.scheme_for(problem, name, degree)
        self.problem, self.scheme, self._settings = problem, scheme, settings
        table_bytes(problem, scheme)
        self._discretization = discretization = Discretization(problem, scheme)
        check_scheme(discretization)
        contrast, self._spread = trial_contrasts(discretization)
        self._route: UncondensedRoute | stream.StreamRoute | HybridRoute | ConformingRoute
        if settings.solver == "superlu":
            self._route = UncondensedRoute(discretization)
            return
        is_mild = settings.solver != "cg" and 10 * contrast < stream.MOST_CONTRAST
        numbering = stream.stream_numbering(discretization) if is_mild else None
        self._route = self._condensed if numbering is None else stream.StreamRoute(discretization, numbering)
        # Where SuperLU is quick, one sample need not wait for the symbolic factorization.
        self._route.solver.batches_singles = settings.solver != "auto" or self.mesh.dim == 3

    @property
    def mesh(self) -> Mesh:
        """The problem's mesh."""
        return self.problem.mesh

    @property
    def dimension(self) -> int:
        """s, the number of parameters."""
        return self.problem.coefficient.dimension

    @property
    def distribution(self) -> str:
        """Of each parameter: "uniform" on [−½, ½], or standard "normal"."""
        return self.problem.coefficient.distribution

    @property
    def unknowns(self) -> int:
        """The size of the global system that is solved for each sample."""
        return len(self._route.free) if isinstance(self._route, UncondensedRoute) else self._route.solver.unknowns

    @property
    def batch_size(self) -> int:
        """How many samples the memory budget allows at once."""
        return self._plan.batch

    @property
    def solver(self) -> str:
        """The solver in use: "cholesky", "cg" or "superlu"."""
        return "superlu" if self._settings.solver == "superlu" else "cg" if self._plan.iterates else "cholesky"

    def solve(self, y: ArrayLike | None = None) -> Solution:
        """The solution for one y of shape (s,), by default 0, or the solutions for y of shape (samples, s).

        A batch is solved at once and held in memory; `batch_size` samples at a time is the efficient number.
        """
        parameters = self._checked(np.zeros(self.dimension) if y is None else y)
        return Solution(self._solve_batch(np.atleast_2d(parameters)), is_single=parameters.ndim == 1)

    def on(self, mesh: Mesh) -> "Model":
        """The same problem and scheme on another mesh of the domain."""
        settings = replace(self._settings, tau=self.scheme.tau or self._settings.tau)  # levels must agree on τ
        return Model(self.problem.on(mesh), self.scheme.name, self.scheme.degree, settings)

    def with_scheme(self, scheme: str) -> "Model":
        """The same problem and settings with another scheme, such as "ldg-h:1"."""
        return Model(self.problem, scheme, None, self._settings)

    def describe(self) -> dict[str, Any]:
        """The model in the words of a study file."""
        return self.problem.describe() | {"scheme": self.scheme.describe()}

    def __repr__(self) -> str:
        sizes = f"{self.mesh.cell_count:,} cells, {self.unknowns:,} unknowns, {self.dimension} parameters"
        return f"<Model {self.scheme.label}: {sizes}>"

    @cached_property
    def _condensed(self) -> HybridRoute | ConformingRoute:
        """The route that serves any mesh and contrast."""
        route = ConformingRoute if self.scheme.name == "conforming" else HybridRoute
        return route(self._discretization)

    @cached_property
    def _plan(self) -> Plan:
        """Makes the symbolic factorization, and tells the route the batch size and whether to iterate."""
        route, settings = self._route, self._settings
        if isinstance(route, UncondensedRoute):
            return Plan(4, False, 4e-6 * self.unknowns, table_bytes(self.problem, self.scheme) + 4e3 * self.unknowns)
        choice = "cholesky" if isinstance(route, stream.StreamRoute) else settings.solver
        chosen = plan(self._discretization, route.solver, choice, self._spread, settings.memory_gb)
        route.solver.batch = 1 if chosen.iterates else chosen.batch
        if not isinstance(route, stream.StreamRoute):
            route.system.iterates = chosen.iterates
        return chosen

    def _general_route(self) -> HybridRoute | ConformingRoute:
        """`_condensed`, ready for batches."""
        if not self._plan.iterates:
            self._condensed.solver.batch = self._plan.batch
        return self._condensed

    @one_thread()
    def _solve_batch(self, y: Floats) -> Batch:
        weight, contrast = self._discretization.weights_for(y)
        route = self._route
        if isinstance(route, stream.StreamRoute) and contrast > stream.MOST_CONTRAST:
            route.solver.release()
            route = self._general_route()
        if not isinstance(route, UncondensedRoute) and (len(y) > 1 or route.solver.batches_singles):
            _ = self._plan
        with np.errstate(all="ignore"):
            state = route.solve(weight, contrast)
        return Batch(self._discretization, route, state, y, weight)

    def _checked(self, y: ArrayLike) -> Floats:
        try:
            parameters = np.array(y, dtype=float)
        except (TypeError, ValueError):
            raise InputError("y is not an array of real numbers. Give one number for each mode.") from None
        if parameters.ndim not in (1, 2) or parameters.shape[-1] != self.dimension or not parameters.size:
            raise InputError(
                f"y has shape {parameters.shape}, and the coefficient has {self.dimension} parameters. "
                f"Give that many values, or an array of shape (samples, {self.dimension})."
            )
        is_uniform = self.distribution == "uniform"
        if not (allowed := np.abs(parameters) <= 0.5 if is_uniform else np.isfinite(parameters)).all():
            wanted = "values from -0.5 to 0.5" if is_uniform else "finite values"
            raise InputError(f"y holds {parameters[~allowed][0]}. Give {wanted}.")
        return parameters


def require_model(model: object) -> Model:
    """`model`, if it is one."""
    if not isinstance(model, Model):
        raise InputError(f"the model is a {type(model).__name__}. Make one with discretize(problem).")
    return model
