import numpy as np
import pytest
from support import FLOW, assert_close, box_mesh, samples

import rtqmc

MODES = ["0.3 * x", "0.5 * y"]


def model_of(coefficient, scheme="rt"):
    return rtqmc.discretize(rtqmc.Problem(box_mesh("triangle", 3), coefficient, dirichlet=FLOW), scheme)


@pytest.mark.parametrize("quantity", ["resistivity", "conductivity"])
@pytest.mark.parametrize(
    ("kind", "gevrey", "xi"),
    [
        (rtqmc.Affine, None, lambda t: t),
        (rtqmc.Affine, 1.5, lambda t: np.exp(-1 / (t + 0.5) ** 2)),
        (rtqmc.Lognormal, None, lambda t: t),
        (rtqmc.Lognormal, 2.0, lambda t: np.sign(t) * np.exp(-1 / abs(t))),
    ],
)
@pytest.mark.usefixtures("trusted_data")
def test_the_four_models_against_their_formulas(quantity, kind, gevrey, xi):
    scheme = "rt" if (kind is rtqmc.Affine) == (gevrey is None) else "conforming"  # each meets every other choice

    def formula(x, y):
        series = xi(y) @ np.array([0.3 * x[0], 0.5 * x[1]])
        return 2 + x[0] + series if kind is rtqmc.Affine else (2 + x[0]) * np.exp(series)

    field = kind(MODES, quantity=quantity, base="2 + x", gevrey=gevrey)
    custom = rtqmc.CustomCoefficient(formula, dimension=2, distribution=field.distribution, quantity=quantity)
    model = model_of(field, scheme)
    y = samples(model, 3)
    solutions = model.solve(y)
    values = formula(solutions.quadrature_points.reshape(2, -1), y)
    assert_close(solutions.resistivity.reshape(3, -1), values if quantity == "resistivity" else 1 / values, 1e-14)
    assert_close(model_of(custom, scheme).solve(y).u, solutions.u, 1e-13)


def test_gevrey_amplitudes_vanish_where_they_are_flat():
    assert rtqmc.Affine(MODES, quantity="resistivity", gevrey=1.25).amplitudes(np.array(-0.5)) == 0
    assert rtqmc.Lognormal(MODES, quantity="resistivity", gevrey=1.25).amplitudes(np.array(0.0)) == 0


def test_an_affine_field_that_reaches_zero_only_at_a_corner_is_refused():
    with pytest.raises(rtqmc.InputError, match=r"can fall to 0 at the point \(1, "):
        model_of(rtqmc.Affine(["x"], quantity="conductivity", base=0.5))


@pytest.mark.parametrize("bad", [0.0, -1.0, np.nan, np.inf])
def test_an_unusable_coefficient_stops_the_run_and_names_the_sample(bad):
    def formula(x, y):
        return np.where(y > 0.47, bad, 1 + 0 * x[0])

    model = model_of(rtqmc.CustomCoefficient(formula, dimension=1, distribution="uniform", quantity="conductivity"))
    with pytest.raises(rtqmc.SampleError, match=r"point \d+ of shift \d+ \(y = 0.4[789]\d*\): the conductivity is"):
        rtqmc.estimate(model, {"energy": rtqmc.Energy()}, points=64)
    with pytest.raises(rtqmc.SampleError, match="sample 1"):
        model.solve([[0.0], [0.48]])


def test_an_overflowing_lognormal_field_is_named():
    with pytest.raises(rtqmc.SampleError, match="finite and positive"):
        rtqmc.estimate(model_of(rtqmc.Lognormal([900.0], quantity="resistivity")), {"energy": rtqmc.Energy()})


def test_a_function_of_the_wrong_shape_is_refused():
    custom = rtqmc.CustomCoefficient(lambda x, y: x[0], dimension=1, distribution="normal", quantity="resistivity")
    with pytest.raises(rtqmc.InputError, match="Return real values of shape"):
        model_of(custom)
