"""Generating vectors: files, construction for any weights, and the paper's error bounds."""

from rtqmc.qmc.lattice import (
    Lattice,
    NormalKernel,
    OrderWeights,
    PODWeights,
    ProductWeights,
    SPODWeights,
    UniformKernel,
    build_lattice,
    default_lattice,
    error_bound,
    extend_lattice,
    guaranteed_rate,
    log_factorials,
    read_lattice,
    tailored_space,
    worst_case_error,
)

__all__ = [
    "Lattice",
    "NormalKernel",
    "OrderWeights",
    "PODWeights",
    "ProductWeights",
    "SPODWeights",
    "UniformKernel",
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
