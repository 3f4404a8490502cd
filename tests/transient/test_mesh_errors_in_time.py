"""The mesh's error in series, in what is taken over time and in fields, against closed forms."""

from functools import cache

import numpy as np
import pytest
from scipy import integrate, special

import rtqmc

pytestmark = pytest.mark.filterwarnings("ignore::rtqmc.RtqmcWarning")
T, S, Q, SIGMA = 450.0, 2e-4, 800.0, 0.4
NODES, WEIGHTS = special.roots_hermitenorm(40)
LEVELS = (np.arange(4000) + 0.5) / 4000


def ground(sigma=SIGMA, base=T):
    return rtqmc.Lognormal([sigma] * bool(sigma), quantity="conductivity", base=base)


def checked(problem, outputs, scheme="rt", points=16, **keys):
    model = rtqmc.discretize(problem, scheme)
    return rtqmc.estimate(model, outputs, mesh_check=True, workers=1, points=points, **keys)


def theis(k, r, t):
    return np.where(t > 0, Q / (4 * np.pi * k) * special.exp1(r**2 * S / (4 * k * np.maximum(t, 1e-30))), 0.0)


@cache
def around_a_well(finest, reach=20000):
    square = reach * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    wells = {"W": {"at": [0, 0], "pumping": Q}}
    return rtqmc.outline_mesh(square.tolist(), size=reach / 2, size_at_wells=finest, wells=wells)


def pumping_test(finest, sigma=SIGMA):
    """Each of these gives a problem, and outputs with their exact values for a column of conductivities."""
    t = np.append(np.geomspace(1e-5, 0.1, 9), 0.1 + np.geomspace(1e-4, 0.1, 4))
    wells = {"W": {"at": [0, 0], "pumping": {"times": [0, 0.1], "values": [Q, 0]}, "radius": 0.2}}
    time = {"times": t, "initial": 0.0}
    problem = rtqmc.Problem(around_a_well(finest), ground(sigma), dirichlet=0, wells=wells, storage=S, time=time)

    def at(r, times=t):
        return lambda k: theis(k, r, times) - theis(k, r, times - 0.1)

    return problem, {
        "well": (rtqmc.Drawdown(well="W"), at(0.2)),
        "near": (rtqmc.Drawdown([96, 72], quantiles=[0.9], above=[0.3]), at(120)),
        "far": (rtqmc.Drawdown([0, -500], recover=True), at(500)),
        "peak": (
            rtqmc.Drawdown([96, 72], over_time="max", quantiles=[0.9]),
            lambda k: at(120, np.append(0.1, 0.1 + np.geomspace(1e-6, 0.01, 40)))(k).max(axis=1, keepdims=True),
        ),
    }


def depletion(size, sigma=SIGMA):
    t, wells = np.geomspace(1e-3, 1, 7), {"W": {"at": [300, 0], "pumping": Q}}
    half = [[0, -15000], [15000, -15000], [15000, 15000], [0, 15000]]
    mesh = rtqmc.outline_mesh(half, size=8000, size_at_wells=size, wells=wells).with_boundaries({"river": "x == 0"})
    time = {"times": t, "initial": 0.0}
    problem = rtqmc.Problem(mesh, ground(sigma), dirichlet={"river": 0}, wells=wells, storage=10 * S, time=time)

    def volume(k):
        u = np.sqrt(300**2 * 10 * S / (4 * k))
        return -Q * ((1 + 2 * u**2) * special.erfc(u) - 2 * u * np.exp(-(u**2)) / np.sqrt(np.pi))

    return problem, {
        "flow": (
            rtqmc.Outflow("river", quantiles=[0.1], below=[-300.0]),
            lambda k: -Q * special.erfc(np.sqrt(300**2 * 10 * S / (4 * k * t))),
        ),
        "volume": (rtqmc.Outflow("river", over_time="integral"), volume),
    }


def flood(cells, sigma=SIGMA):
    t = np.geomspace(1e-6, 1e-2, 9)
    mesh = rtqmc.box_mesh([[0] * len(cells), [1000, 100][: len(cells)]], cells)
    time, width = {"times": t, "initial": 0.0}, 100 ** (len(cells) - 1)
    problem = rtqmc.Problem(mesh, ground(sigma), dirichlet={"xmin": 1}, storage=S, time=time)
    return problem, {
        "head": (
            rtqmc.Point("u", [70, 40][: len(cells)], above=[0.4]),
            lambda k: special.erfc(70 / np.sqrt(4 * k * t / S)),
        ),
        "inflow": (rtqmc.Outflow("xmin", quantiles=[0.1]), lambda k: -width * np.sqrt(k * S / (np.pi * t))),
        "mean": (rtqmc.Average("u"), lambda k: np.sqrt(4 * k * t / (np.pi * S)) / 1000),
    }


def exact_answers(estimate, values):
    """Each answer of an estimate, with its value and its exact one."""
    yield estimate, estimate.mean, WEIGHTS @ values(T * np.exp(SIGMA * NODES[:, None])) / WEIGHTS.sum()
    samples = values(T * np.exp(SIGMA * special.ndtri(LEVELS)[:, None]))
    for part in estimate.quantiles:
        yield part, part.value, np.quantile(samples, part.level, axis=0)
    for part in estimate.probabilities:
        yield part, part.value, ((samples - part.threshold) * (1 if part.side == "above" else -1) > 0).mean(axis=0)


def judged(case, scheme):
    """For each answer at each time: whether the overall interval holds the truth; whether it is open; and if the mesh
    clearly errs, the figure over the true error."""
    problem, outputs = case
    result = checked(problem, {name: output for name, (output, _) in outputs.items()}, scheme)
    for name, (_, values) in outputs.items():
        for part, value, exact in exact_answers(result[name], values):
            (low, high), error = part.overall_interval, np.abs(value - exact)
            slack = isinstance(part, rtqmc.Probability) / len(LEVELS)  # to which that is known
            is_open = np.isinf(high - low + error)
            is_clear = (error > 3 * np.ptp(part.interval, axis=0)) & (error > 1e-3 * np.abs(exact).max()) & ~is_open
            ratios = np.where(is_clear, part.mesh_error / np.where(is_clear, error, 1.0), np.nan)
            yield name, (low - slack <= exact) & (exact <= high + slack), is_open, ratios, error / np.abs(exact).max()
