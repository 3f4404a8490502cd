"""The warning that a drawdown reaches the mesh's edge."""

import re
import warnings

import numpy as np
import pytest
from scipy.special import exp1

import rtqmc
from rtqmc import Drawdown

TICKS = np.geomspace(2, 200, 12)
AXIS = [*-TICKS[::-1], 0.0, *TICKS]
BOX = rtqmc.box_mesh([[-200, -200], [200, 200]], [AXIS, AXIS])
NAMED = BOX.with_boundaries({"river": "x == -200", "walls": "x > -200"})
FALL = {"fall": Drawdown([30, 5], recover=True)}


def warnings_of(last, mesh=BOX, base=100.0, **changes):
    keys = {"wells": {"W": {"at": [0, 0], "pumping": 400.0}}, "storage": 1e-3, "time": {"times": [last], "initial": 20}}
    problem = rtqmc.Problem(mesh, rtqmc.Lognormal(quantity="conductivity", base=base), **keys | changes)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rtqmc.estimate(rtqmc.discretize(problem), FALL, workers=1)
    return [str(each.message) for each in caught if "mesh's edge" in str(each.message)]


def by_images(time, sign):
    """Theis's drawdown at the point, with images of this sign beyond all four sides."""
    i, j = np.meshgrid(*[np.arange(-12, 13)] * 2)
    squares = (30 - 400 * i) ** 2 + (5 - 400 * j) ** 2
    return np.sum(sign ** (i + j) * exp1(squares * 1e-3 / (400 * time))) / np.pi


@pytest.mark.parametrize(("dirichlet", "sign", "words"), [(20.0, -1.0, "fixed head"), ({}, 1.0, "is closed")])
def test_it_says_when_and_how_much(dirichlet, sign, words):
    (text,) = warnings_of(1.0, dirichlet=dirichlet)
    first, own, other = (float(re.search(rf"{key} (\d+\.\d+)", text)[1]) for key in ("from the time", " is", "be"))
    assert words in text.split(".")[0]
    assert [own, other] == pytest.approx([by_images(1.0, sign), by_images(1.0, -sign)], rel=0.03)
    before, after = (by_images(time, 1.0) / by_images(time, -1.0) - 1 for time in (first / 1.3, first * 1.3))
    assert before < 0.02 < after
    assert warnings_of(first / 1.5, dirichlet=dirichlet) == []


@pytest.mark.parametrize(
    "keys",
    [
        {"mesh": NAMED, "dirichlet": {"river": 20.0}},
        {"mesh": NAMED, "dirichlet": {"river": 20.0, "walls": 20.0}},
        {"dirichlet": {}, "neumann": dict.fromkeys(BOX.boundaries, 0.0)},
        {"dirichlet": {"xmin": 20.0}, "source": 1e-3},
        {"dirichlet": 20.0, "leakage": {"conductance": 0.1, "head": 20.0}},
    ],
    ids=["river and walls", "named shores", "declared walls", "valley with rain", "leaky"],
)
def test_it_is_quiet(keys):
    assert warnings_of(1.0, **keys) == []


def test_beside_a_river_the_other_sides_count():
    assert "is closed" in warnings_of(1.0, dirichlet={"xmin": 20.0})[0]


def test_under_a_water_table_the_specific_yield_decides():
    keys = {"aquifer": {"bottom": 0, "water_table": True}, "specific_yield": 0.1, "storage": None, "dirichlet": 20.0}
    coarse = {"mesh": rtqmc.box_mesh([[-200, -200], [200, 200]], [AXIS[::3], AXIS[::3]]), "base": 5.0}
    found = [warnings_of(0, time={"times": [t], "initial": 20, "tolerance": 0.05}, **keys | coarse) for t in (3, 100)]
    assert list(map(len, found)) == [0, 1]


@pytest.mark.slow
def test_a_fit_is_judged_by_the_fitted_sample_and_a_solve_by_its_own(command, tmp_path):
    """The prior's median storage would keep the drawdown well inside, and even away from the piezometer."""
    (path := tmp_path / "test.toml").write_text(f"""
        mesh = {{ box = [[-200, -200], [200, 200]], cells = {[list(map(float, AXIS))] * 2} }}
        coefficient = {{ quantity = "conductivity", base = 100.0 }}
        random.S = {{ distribution = "lognormal", median = 0.1, sigma = 3 }}
        problem = {{ dirichlet = 0, storage = "S", wells.W = {{ at = [0, 0], pumping = 400 }} }}
        time = {{ times = [1], initial = 0 }}
        sampling.mesh_check = false
        outputs.fall = {{ kind = "drawdown", at = [30, 5] }}
        observations.P = {{ kind = "drawdown", at = [30, 5], times = [0.01], value = 0.38, error = 0.02 }}
    """)
    (low := tmp_path / "low.txt").write_text("-1.5")
    lines = ["solve"], ["solve", "--y", low], ["solve", "--best-fit"], ["run", "--points", "2", "--no-report"]
    done = [command(line[0], path, *line[1:], "--out", tmp_path / str(n)) for n, line in enumerate(lines)]
    assert [(each.status, each.err.count("mesh's edge")) for each in done] == [(0, 0), (0, 1), (0, 1), (0, 1)]
    assert "do not fit" not in done[2].err
