"""Generating vectors of rank-1 lattice rules: files, construction and error bounds."""

from rtqmc.qmc.lattice.cbc import build_lattice, extend_lattice, worst_case_error
from rtqmc.qmc.lattice.theory import TailoredSpace, error_bound, guaranteed_rate, tailored_space
from rtqmc.qmc.lattice.vector import Lattice, default_lattice, read_lattice
from rtqmc.qmc.lattice.weights import (
    UNIFORM,
    Kernel,
    NormalKernel,
    OrderWeights,
    PODWeights,
    ProductWeights,
    SPODWeights,
    UniformKernel,
    Weights,
    log_factorials,
)

__all__ = [
    "UNIFORM",
    "Kernel",
    "Lattice",
    "NormalKernel",
    "OrderWeights",
    "PODWeights",
    "ProductWeights",
    "SPODWeights",
    "TailoredSpace",
    "UniformKernel",
    "Weights",
    "build_lattice",
    "default_lattice",
    "error_bound",
    "extend_lattice",
    "guaranteed_rate",
    "log_factorials",
    "read_lattice",
    "tailored_space",
    "worst_case_error",
]
