"""The dimension-adaptive sparse grid of Gerstner and Griebel, on Gauss rules."""

from rtqmc.qmc.sparse_grid.adaptive import SparseGridResult, adaptive_sparse_grid

__all__ = ["SparseGridResult", "adaptive_sparse_grid"]
