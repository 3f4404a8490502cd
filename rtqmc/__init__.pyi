from . import lattices, testing
from .base.errors import InputError, RtqmcError, RtqmcWarning, SampleError
from .fields.coefficient import Affine, CustomCoefficient, Lognormal
from .fields.karhunen_loeve import KarhunenLoeve
from .fields.matern import Matern
from .fields.sine import Sine
from .mesh import Mesh, as_mesh, builtin_mesh, read_mesh
from .outputs.field import Field
from .outputs.functional import Functional
from .outputs.integrals import Average, Energy, Square
from .outputs.outflow import Outflow
from .outputs.point import Point
from .problem import Problem
from .qmc.integrate import integrate
from .report.vtu import write_vtu
from .results.estimate import Estimate, FieldEstimate
from .results.result import Result, load_result
from .schemes.model import Model, discretize
from .schemes.solution import Solution
from .study.budget import Budget, budget
from .study.compare import compare
from .study.comparison import Comparison
from .study.estimate import estimate
from .study.study import Study, read_study
from .theory.derivatives import flux_derivatives
from .theory.verification import Verification
from .theory.verify import verify

__version__: str
__all__ = [
    "Affine",
    "Average",
    "Budget",
    "Comparison",
    "CustomCoefficient",
    "Energy",
    "Estimate",
    "Field",
    "FieldEstimate",
    "Functional",
    "InputError",
    "KarhunenLoeve",
    "Lognormal",
    "Matern",
    "Mesh",
    "Model",
    "Outflow",
    "Point",
    "Problem",
    "Result",
    "RtqmcError",
    "RtqmcWarning",
    "SampleError",
    "Sine",
    "Solution",
    "Square",
    "Study",
    "Verification",
    "as_mesh",
    "budget",
    "builtin_mesh",
    "compare",
    "discretize",
    "estimate",
    "flux_derivatives",
    "integrate",
    "lattices",
    "load_result",
    "read_mesh",
    "read_study",
    "testing",
    "verify",
    "write_vtu",
]
