"""The pilot makes the same choice for integrands that differ by rounding alone."""

import numpy as np
import pytest
from scipy import integrate, stats

import rtqmc


def layers(cells):
    """Two lognormal layers in series. The scheme is exact, so the mesh changes only the rounding."""
    field = rtqmc.Lognormal(["2 * (x < 0.5)", "2 * (x > 0.5)"], quantity="conductivity")
    return rtqmc.discretize(rtqmc.Problem(rtqmc.box_mesh([[0], [1]], cells), field, dirichlet={"xmin": 1, "xmax": 0}))


def discharge(model, **sampling):
    return rtqmc.estimate(model, {"q": rtqmc.Outflow("xmax")}, workers=1, **sampling)


def test_layers_in_series_get_the_same_samples_on_every_mesh():
    first, *others = (discharge(layers(cells), points=64) for cells in (2, 4, 6, 8, 10, 12))
    assert first.acceleration.rotated
    for other in others:
        assert str(other.acceleration) == str(first.acceleration)
        assert other["q"].interval == pytest.approx(first["q"].interval, rel=1e-9)


@pytest.mark.slow
def test_their_intervals_hold():
    exact = np.e * integrate.quad(lambda z: stats.norm.pdf(z) / np.cosh(2**0.5 * z), -12, 12, epsrel=1e-13)[0]
    model = layers(8)
    low, high = np.transpose([discharge(model, points=256, seed=seed)["q"].interval for seed in range(200)])
    assert np.mean((low <= exact) & (exact <= high)) >= 0.93


FUNCTIONS = {
    "a repeated eigenvalue": (6, lambda y: 1 / np.exp(-y).mean(axis=1)),
    "a Hessian of rank one": (5, lambda y: np.exp(0.4 * y.sum(axis=1))),
    "opposite eigenvalues": (4, lambda y: y[:, 0] + y[:, 1] * y[:, 2] + y[:, 3] ** 2),
    "idle parameters": (7, lambda y: np.exp(0.5 * (y[:, 3] + y[:, 5])) + np.exp(0.3 * y[:, 3])),
    "a gradient on one axis": (3, lambda y: np.exp(0.5 * y[:, 2] + 0.05 * (y[:, 0] + y[:, 1]) ** 2)),
    "an odd gradient": (3, lambda y: np.sinh(y[:, 0]) + (y[:, 1] + y[:, 2]) ** 2),
    "linear but for its tails": (3, lambda y: y.sum(axis=1) + np.maximum(y[:, 1] - 1, 0) ** 2),
    "no slope": (3, lambda y: (y**2).sum(axis=1) + np.cos(y[:, 0] - y[:, 1])),
    "many equal parameters": (60, lambda y: np.exp(0.3 * y).mean(axis=1) ** 2),
    "one linear output": (50, lambda y: np.column_stack([y.sum(axis=1), np.exp(0.2 * y).mean(axis=1) ** 3])),
    "a constant output": (50, lambda y: np.column_stack([0 * y[:, 0], np.exp(0.1 * y.sum(axis=1))])),
    "a bounded output": (3, lambda y: np.column_stack([np.exp(y[:, 0]), np.cos(y[:, 0] + y[:, 1])])),
    "flat at the centre": (2, lambda y: np.column_stack([np.exp(y[:, 0]), np.clip(np.abs(y[:, 1]), 0.5, 1)])),
}


def with_rounding(function, kind):
    """Each kind adds errors of its own in the last digits, as cancelling terms would."""

    def rounded(y):
        values, errors = function(y), 1e-15 * np.sin(1e9 * kind * (1 + np.tanh(y) @ np.cos(np.arange(y.shape[1]))))
        return (values.T + errors * (1 + np.abs(values.T))).T

    return rounded


@pytest.mark.parametrize("case", FUNCTIONS)
def test_errors_in_the_last_digits_change_no_choice(case):
    dimension, function = FUNCTIONS[case]
    first, *others = (
        rtqmc.integrate(with_rounding(function, kind), dimension, "normal", points=32, workers=1) for kind in range(4)
    )
    for other in others:
        assert str(other.acceleration) == str(first.acceleration)
        np.testing.assert_allclose(other.mean, first.mean, rtol=0, atol=1e-3 * first.error + 1e-12)
