from . import lattices, schemes, testing
from .base.errors import InputError, RtqmcError, RtqmcWarning, SampleError
from .estimators.budget import Budget, budget
from .estimators.compare import compare
from .estimators.comparison import Comparison
from .estimators.estimate import estimate
from .estimators.mesh_error.adapt import adapt
from .estimators.posterior.conditioning import BestFit, best_fit
from .estimators.posterior.replay import sample_parameters
from .estimators.sensitivity import sensitivity
from .fields.anisotropy import Anisotropy
from .fields.coefficient import Affine, CustomCoefficient, Lognormal
from .fields.covariances.families import Exponential, Gaussian, KarhunenLoeve, Matern, Spherical
from .fields.gridded import CellValues
from .fields.layers import layered_mesh
from .fields.line_values import LineValues
from .fields.measurements import Measurements
from .fields.modes import Sine
from .fields.raster import Raster
from .fields.schedule import Schedule
from .mesh import Mesh, as_mesh, box_mesh, builtin_mesh, outline_mesh, read_mesh
from .mesh.write import write_mesh
from .model.assembly import Assembly, LinearSystem
from .model.model import Model, discretize
from .model.series import SolutionSeries
from .model.solution import Solution
from .outputs.average import Average
from .outputs.capture_zone import CaptureZone
from .outputs.drawdown import Drawdown
from .outputs.energy import Energy
from .outputs.field import Field
from .outputs.functional import Functional
from .outputs.integral import Integral
from .outputs.observation import Observation
from .outputs.outflow import Outflow
from .outputs.output import Output
from .outputs.point import Point
from .outputs.square import Square
from .outputs.tracking.pathlines import Pathline
from .outputs.travel_time import TravelTime
from .problem import Problem
from .qmc.integrate import integrate
from .report.page import write_report
from .report.vtu import write_vtu
from .results.acceleration import Acceleration
from .results.adaptation import Adaptation
from .results.cross_validation import CrossValidation
from .results.distribution import Distribution, End, Probability, Quantile
from .results.estimate import Estimate, FieldEstimate
from .results.result import Result, load_result
from .results.sensitivity import Sensitivity, SobolIndices
from .results.water_balance import WaterBalance
from .results.zone import ZoneEstimate
from .schemes import HybridizedScheme, PrimalScheme
from .study.study import Study, read_study
from .theory.derivatives import flux_derivatives
from .theory.verification import Verification
from .theory.verify import verify

__version__: str
__all__ = [
    "Acceleration",
    "Adaptation",
    "Affine",
    "Anisotropy",
    "Assembly",
    "Average",
    "BestFit",
    "Budget",
    "CaptureZone",
    "CellValues",
    "Comparison",
    "CrossValidation",
    "CustomCoefficient",
    "Distribution",
    "Drawdown",
    "End",
    "Energy",
    "Estimate",
    "Exponential",
    "Field",
    "FieldEstimate",
    "Functional",
    "Gaussian",
    "HybridizedScheme",
    "InputError",
    "Integral",
    "KarhunenLoeve",
    "LineValues",
    "LinearSystem",
    "Lognormal",
    "Matern",
    "Measurements",
    "Mesh",
    "Model",
    "Observation",
    "Outflow",
    "Output",
    "Pathline",
    "Point",
    "PrimalScheme",
    "Probability",
    "Problem",
    "Quantile",
    "Raster",
    "Result",
    "RtqmcError",
    "RtqmcWarning",
    "SampleError",
    "Schedule",
    "Sensitivity",
    "Sine",
    "SobolIndices",
    "Solution",
    "SolutionSeries",
    "Spherical",
    "Square",
    "Study",
    "TravelTime",
    "Verification",
    "WaterBalance",
    "ZoneEstimate",
    "adapt",
    "as_mesh",
    "best_fit",
    "box_mesh",
    "budget",
    "builtin_mesh",
    "compare",
    "discretize",
    "estimate",
    "flux_derivatives",
    "integrate",
    "lattices",
    "layered_mesh",
    "load_result",
    "outline_mesh",
    "read_mesh",
    "read_study",
    "sample_parameters",
    "schemes",
    "sensitivity",
    "testing",
    "verify",
    "write_mesh",
    "write_report",
    "write_vtu",
]
