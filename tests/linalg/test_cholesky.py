import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import assert_close, box_mesh

from rtqmc import SampleError
from rtqmc.linalg import sparse as index_maps
from rtqmc.linalg.cholesky import BatchCholesky, SharedCholesky, analyse
from rtqmc.linalg.conjugate_gradients import conjugate_gradients
from rtqmc.linalg.dense import invert
from rtqmc.linalg.ordering import dissection_stages
from rtqmc.linalg.single import SingleFactor, SingleLayout


def random_batch(size, density, samples, seed):
    """An upper pattern, and values for each sample that make it diagonally dominant."""
    generator = np.random.default_rng(seed)
    pattern = sparse.coo_array(np.triu(generator.random((size, size)) < density) | np.eye(size, dtype=bool))
    values = generator.uniform(-1, 1, (pattern.nnz, samples))
    weights = np.zeros((size, samples))
    for ends in (pattern.row, pattern.col):
        np.add.at(weights, ends, np.abs(values))
    values[pattern.row == pattern.col] = weights + 0.01
    return pattern, values, generator.standard_normal((size, samples))


def stored(layout, pattern, values):
    storage = np.zeros((layout.size, values.shape[1]))
    storage[layout.positions(pattern.row, pattern.col)] = values
    return storage


def whole(pattern, values):
    upper = sparse.csc_array((values, (pattern.row, pattern.col)))
    return (upper + sparse.triu(upper, 1).T).tocsc()


@settings(max_examples=60)
@given(
    size=st.integers(1, 120),
    density=st.sampled_from([0.0, 0.01, 0.03, 0.1, 0.5, 1.0]),
    samples=st.sampled_from([1, 3, 17]),
    tuned_for=st.sampled_from([1, 256]),
    staged=st.booleans(),
    seed=st.integers(0, 2**16),
)
def test_agrees_with_scipy_on_random_patterns(size, density, samples, tuned_for, staged, seed):
    pattern, values, rhs = random_batch(size, density, samples, seed)
    stages = np.random.default_rng(seed).integers(0, 3, size) if staged else None
    layout = analyse(pattern, stages).layout(tuned_for)
    factor = BatchCholesky(layout, stored(layout, pattern, values))
    first, again = factor.solve(rhs), factor.solve(2 * rhs)
    for sample in range(samples):
        assert_close(first[:, sample], spsolve(whole(pattern, values[:, sample]), rhs[:, sample]), 1e-11)
    assert_close(again, 2 * first, 1e-13)


@pytest.mark.parametrize(("size", "density", "samples"), [(30, 0.05, 5), (15, 1.0, 20), (70, 1.0, 5), (70, 1.0, 20)])
@pytest.mark.parametrize("poison", [-1.0, 0.0, np.nan])
def test_names_the_sample_that_is_not_positive_definite(size, density, samples, poison):
    pattern, values, rhs = random_batch(size, density, samples, 0)
    values[(pattern.row == 7) & (pattern.col == 7), 3] = poison
    layout = analyse(pattern).layout(samples)
    with pytest.raises(SampleError, match="sample 3: the matrix is not positive definite"):
        BatchCholesky(layout, stored(layout, pattern, values)).solve(rhs)


def test_single_factor_agrees_and_refuses_an_indefinite_matrix():
    pattern, values, rhs = random_batch(40, 0.1, 1, 1)
    layout = SingleLayout(pattern)
    solution = SingleFactor(layout, stored(layout, pattern, values)).solve(rhs)
    assert_close(whole(pattern, values[:, 0]) @ solution, rhs, 1e-12)
    values[0] = -1
    with pytest.raises(SampleError, match="not positive definite"):
        SingleFactor(layout, stored(layout, pattern, values))


def test_one_factor_preconditions_a_batch():
    pattern, values, rhs = random_batch(90, 0.05, 4, 2)
    rhs[:, 2] = 0
    layout, matrices = analyse(pattern).layout(1), [whole(pattern, column) for column in values.T]
    shared = SharedCholesky(BatchCholesky(layout, stored(layout, pattern, values[:, :1])))
    assert_close(matrices[0] @ shared.solve(rhs), rhs, 1e-12)

    def product(x):
        return np.column_stack([matrix @ column for matrix, column in zip(matrices, x.T, strict=True)])

    assert_close(product(conjugate_gradients(product, shared.solve, rhs, 1e-13)), rhs, 1e-11)
    with pytest.raises(SampleError, match="not positive definite"):
        conjugate_gradients(lambda x: -product(x), shared.solve, rhs, 1e-13)


def test_works_without_scipys_private_kernels(monkeypatch):
    pattern, values, rhs = random_batch(50, 0.1, 2, 3)
    layout = analyse(pattern).layout(2)
    fast = BatchCholesky(layout, stored(layout, pattern, values)).solve(rhs)
    monkeypatch.setattr(index_maps, "_kernels", None)
    assert_close(BatchCholesky(layout, stored(layout, pattern, values)).solve(rhs), fast, 1e-13)


def test_dissection_beats_minimum_degree_in_3d():
    mesh = box_mesh("tetrahedron", 9, 0.2)
    dofs = mesh.fem.t2f.T
    pattern = index_maps.sparse_map(dofs[:, :, None], dofs[:, None], 1.0, (dofs.max() + 1,) * 2)
    assert analyse(pattern, dissection_stages(dofs, mesh.centres)).cost < 0.95 * analyse(pattern).cost


def test_small_inverses():
    roots = np.random.default_rng(0).standard_normal((9, 5, 8))
    matrices = roots @ roots.mT
    assert_close(invert(np.triu(matrices).transpose(1, 2, 0).copy()).transpose(2, 0, 1), np.linalg.inv(matrices), 1e-12)
