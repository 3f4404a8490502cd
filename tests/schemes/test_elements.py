"""The generated elements on their reference cells, up to the highest degree that a scheme of one's own may ask for."""

import math

import numpy as np
import pytest
from support import CELLS, assert_close

from rtqmc.fem.elements import function_count
from rtqmc.schemes import SIMPLICES, brezzi_douglas_marini, lagrange, raviart_thomas

DEGREES = [(cell, k) for cell in CELLS for k in (1, 2, 3, 4, 6) if k < 5 or CELLS[cell][1] < 3]


def table(element, X, part=0):
    return np.array([element.lbasis(X, i)[part] for i in range(function_count(element))])


def slopes(element, X):
    """By central differences, shape (functions, dim, ...)."""
    steps = 1e-6 * np.eye(len(X))[:, :, None]
    return np.stack([table(element, X + step) - table(element, X - step) for step in steps], axis=1) / 2e-6


def inside(cell, count):
    dim, generator = CELLS[cell][1], np.random.default_rng(0)
    return generator.dirichlet(np.ones(dim + 1), count).T[:dim] if cell in SIMPLICES else generator.random((dim, count))


def monomials(cell, k, X):
    powers = [p for p in np.ndindex(*[k + 1] * len(X)) if cell not in SIMPLICES or sum(p) <= k]
    return (X ** np.array(powers)[:, :, None]).prod(axis=1)


@pytest.mark.parametrize(("cell", "k"), DEGREES)
def test_a_lagrange_element_interpolates_its_polynomials(cell, k):
    element, X = lagrange(cell, k), inside(cell, 5)
    at_nodes = monomials(cell, k, element.doflocs.T)
    assert at_nodes.shape == (function_count(element),) * 2
    assert_close(table(element, element.doflocs.T), np.eye(len(at_nodes)), 1e-12)
    assert_close(at_nodes @ table(element, X), monomials(cell, k, X), 1e-12)
    assert_close(table(element, X, 1), slopes(element, X), 1e-7)


@pytest.mark.parametrize(
    ("make", "cell", "k"),
    [(raviart_thomas, *pair) for pair in DEGREES if pair not in (("hexahedron", 3), ("hexahedron", 4))]
    + [(brezzi_douglas_marini, *pair) for pair in DEGREES if pair[0] in SIMPLICES],
)
def test_a_flux_element_is_a_basis_of_its_space(make, cell, k):
    element, dim = make(cell, k), CELLS[cell][1]
    X = inside(cell, function_count(element) + 20)
    scalars = monomials(cell, k, X)
    fields, size = [np.multiply.outer(axis, each) for axis in np.eye(dim) for each in scalars], dim * len(scalars)
    if make is raviart_thomas and cell in SIMPLICES:
        fields, size = fields + [X * each for each in scalars], size + math.comb(k + dim - 1, k)
    elif make is raviart_thomas:
        fields, size = fields + [X * each for each in fields], dim * (k + 2) * (k + 1) ** (dim - 1)
    functions, wanted = table(element, X).reshape(size, -1).T, np.reshape(fields, (len(fields), -1)).T
    combinations, _, rank, _ = np.linalg.lstsq(functions, wanted)
    assert rank == size == function_count(element)
    assert_close(functions @ combinations, wanted, 1e-10)
    assert_close(table(element, X[:, :3], 1), np.einsum("nkkq->nq", slopes(element, X[:, :3])), 1e-7)
