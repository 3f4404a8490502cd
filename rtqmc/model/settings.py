"""The keywords of `discretize`, which carry over to other meshes and schemes."""

from dataclasses import dataclass

from rtqmc.base.checks import number_above, one_of
from rtqmc.discrete.stabilization import check_tau, default_tau
from rtqmc.fields.table import AVERAGINGS
from rtqmc.problem import Problem
from rtqmc.schemes import HybridizedScheme, Scheme
from rtqmc.schemes.catalogue import SchemeChoice, choose_scheme

SOLVERS = ("auto", "cholesky", "cg", "superlu")


@dataclass(frozen=True)
class Settings:
    """See `discretize`."""

    tau: float | str | None = None
    quadrature: int | None = None
    solver: str = "auto"
    memory_gb: float | None = None
    averaging: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "tau", check_tau(self.tau))
        object.__setattr__(self, "solver", one_of("solver", self.solver, SOLVERS))
        if self.averaging is not None:
            object.__setattr__(self, "averaging", one_of("averaging", self.averaging, AVERAGINGS))
        if self.memory_gb is not None:
            number_above("memory_gb", self.memory_gb)

    def scheme_for(self, problem: Problem, choice: SchemeChoice, degree: int | None = None) -> Scheme:
        """The scheme with these settings, and with its τ and its averaging decided."""
        scheme = choose_scheme(problem.mesh.cell_type, choice, degree, self.quadrature)
        scheme.averaging = self.averaging or ("power" if problem.has_whole_field else "none")
        if isinstance(scheme, HybridizedScheme) and scheme.is_stabilized:
            scheme.tau = self.tau or default_tau(problem, scheme)
        return scheme
