import itertools

import numpy as np
import pytest
from support import COVERING_SCHEMES, TWINS, assert_close, box_mesh

import rtqmc

Y = np.array([0.31, 0.42, 0.27])


def assert_match_differences(scheme, cell, field, y):
    problem = rtqmc.Problem(box_mesh(cell, 2), field, source="1 + x", dirichlet="x")
    model, step = rtqmc.discretize(problem, scheme), 2e-3
    for index, exact in rtqmc.flux_derivatives(model, y, [(), (1,), (2, 0), (0, 1, 2)]).items():
        signs = np.array(list(itertools.product((1, -1), repeat=len(index))), dtype=float)
        fluxes = model.solve(y + step * signs @ np.eye(3)[list(index)]).values("flux")
        assert_close(exact, np.tensordot(signs.prod(axis=1), fluxes, 1) / (2 * step) ** len(index), 5e-4)


@pytest.mark.parametrize(("scheme", "cell"), [pair for pair in COVERING_SCHEMES if pair not in TWINS])
@pytest.mark.usefixtures("trusted_data")
def test_every_scheme_against_finite_differences(scheme, cell):
    field = rtqmc.Lognormal(["x", "sin(3 * x)", "cos(5 * x)"], quantity="conductivity")
    assert_match_differences(scheme, cell, field, Y)


@pytest.mark.parametrize("kind", [rtqmc.Affine, rtqmc.Lognormal])
@pytest.mark.parametrize("quantity", ["resistivity", "conductivity"])
@pytest.mark.parametrize("gevrey", [None, 1.6])
@pytest.mark.usefixtures("trusted_data")
def test_every_coefficient_against_finite_differences(kind, quantity, gevrey):
    field = kind(["x", "sin(3 * y)", "cos(5 * x * y)"], quantity=quantity, base=1.7, gevrey=gevrey)
    assert_match_differences("ldg-h:1", "triangle", field, Y if kind is rtqmc.Affine else Y * [3, -2, 4])


@pytest.mark.parametrize(("index", "cause"), [((0, 0), "each once"), ((3,), "from 0 to 2"), (1, "tuple")])
def test_bad_indices(index, cause):
    problem = rtqmc.Problem(box_mesh("triangle", 2), rtqmc.Lognormal(rtqmc.Sine(3), quantity="resistivity"), source=1)
    with pytest.raises(rtqmc.InputError, match=cause):
        rtqmc.flux_derivatives(rtqmc.discretize(problem), Y, [index])
