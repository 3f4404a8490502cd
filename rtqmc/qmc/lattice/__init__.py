"""Generating vectors of rank-1 lattice rules: files, construction and error bounds."""

# ruff: noqa: F401 - these are imported for the rest of the package. `rtqmc.lattices` lists the public ones.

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
