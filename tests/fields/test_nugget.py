"""A nugget: noise in the boreholes, and an effective factor on the conductivity."""

import numpy as np
import pytest
from support import assert_close, samples

import rtqmc

LINE = rtqmc.box_mesh([[0], [1]], [50])
WELLS, LOGS = np.array([0.2, 0.2, 0.55, 0.9]), np.array([0.9, 0.1, -0.7, 0.4])  # two readings at one place
ERRORS, NUGGET = np.array([0.0, 0.0, 0.3, 0.0]), 0.4
CONDUCTIVITY = rtqmc.Field("conductivity")


def model_of(modes, mesh=LINE, quantity="conductivity", **keys):
    field = rtqmc.Lognormal(modes, quantity=quantity, **keys)
    return rtqmc.discretize(rtqmc.Problem(mesh, field, dirichlet={"xmin": 1, "xmax": 0}))


def conditioned(count=None, nugget=NUGGET, logs=LOGS):
    wells = rtqmc.Measurements.from_arrays([WELLS], np.exp(logs), ERRORS)
    return model_of(rtqmc.Gaussian(length=0.3, count=count, nugget=nugget), measurements=wells)


def covariance(x):
    return np.exp(-((x[:, None] - WELLS) ** 2) / 0.18)


AMONG_WELLS = covariance(WELLS) + np.diag(ERRORS**2 + NUGGET)


@pytest.mark.parametrize("count", [12, None])
def test_kriging_takes_it_as_an_error(count):
    model, to_wells = conditioned(count), covariance(LINE.centres[0])
    weights = to_wells @ np.linalg.inv(AMONG_WELLS)
    assert_close(np.log(CONDUCTIVITY(model.solve())), weights @ LOGS - NUGGET / 2, 1e-3)
    variance = rtqmc.estimate(model, {"K": rtqmc.Field("conductivity", variance=True)}, points=512)["K"].variance
    np.testing.assert_allclose(variance, 1 - (weights * to_wells).sum(axis=1), rtol=0.05)


def test_the_leave_one_out_check_allows_for_it():
    precision = np.linalg.inv(AMONG_WELLS)
    scores = precision @ LOGS / np.sqrt(np.diag(precision))
    (check,) = conditioned(12).problem.cross_validation
    assert (check.wells, check.rms_score) == (4, pytest.approx(np.sqrt(np.mean(scores**2))))
    with pytest.warns(rtqmc.RtqmcWarning, match="differ by more than the covariance allows"):
        conditioned(12, nugget=0.001)
    with pytest.raises(rtqmc.InputError, match="two different exact values"):
        conditioned(12, nugget=0.0)


def test_a_line_has_the_discharge_of_explicit_white_noise():
    """Both have one smooth field. The fine mesh also has an independent value in each cell."""
    smooth, rough = (model_of(rtqmc.Gaussian(length=0.3, count=6, nugget=nugget)) for nugget in (0.0, 0.8))
    y, outflow, fine = samples(smooth, 1)[0], rtqmc.Outflow("xmax"), rtqmc.box_mesh([[0], [1]], [40_000])
    discharge = outflow(rough.solve(y))
    assert discharge == pytest.approx(outflow(smooth.solve(y)) * np.exp(-0.4), rel=1e-12)
    noise = rtqmc.CellValues(np.random.default_rng(0).lognormal(0, np.sqrt(0.8), fine.cell_count))
    explicit = model_of(rtqmc.Gaussian(length=0.3, count=6), fine, base=noise)
    assert discharge == pytest.approx(outflow(explicit.solve(y)), rel=0.02)


@pytest.mark.parametrize("quantity", ["conductivity", "resistivity"])
@pytest.mark.parametrize(("dim", "factor"), [(1, np.exp(-0.3)), (2, 1.0), (3, np.exp(0.1))])
def test_the_effective_factor(dim, factor, quantity):
    mesh = rtqmc.box_mesh([[0] * dim, [1] * dim], [2] * dim)
    model = model_of(rtqmc.Gaussian(length=1, nugget=0.6, grid_nodes=4096), mesh, quantity)
    assert rtqmc.Outflow("xmax")(model.solve()) == pytest.approx(factor, rel=1e-10)


def test_each_region_has_its_own():
    mesh = LINE.with_regions({"west": "x < 0.4", "east": "x > 0.6"})
    modes = {"west": rtqmc.Gaussian(length=1, count=3, nugget=1.0), "east": rtqmc.Gaussian(length=1, nugget=0.2)}
    x = LINE.centres[0]
    assert_close(CONDUCTIVITY(model_of(modes, mesh).solve()), np.exp(-0.5 * (x < 0.4) - 0.1 * (x > 0.6)), 1e-12)


def test_it_is_described_only_if_there_is_one():
    assert "nugget" not in rtqmc.Matern(length=1, nugget=0).describe()
    assert rtqmc.Matern(length=1, nugget=1).describe()["nugget"] == 1.0
    assert rtqmc.KarhunenLoeve(np.cos, nugget=0.5).describe()["nugget"] == 0.5


def test_a_study_takes_it_with_a_file_of_wells(tmp_path):
    (tmp_path / "wells.csv").write_text("x,value\n0.5,2.0\n0.5,8.0\n")
    (tmp_path / "site.toml").write_text("""
        mesh = { box = [[0], [1]], cells = [101] }
        problem = { dirichlet = { xmin = 1, xmax = 0 } }
        outputs = { discharge = { kind = "outflow", boundary = "xmax" } }
        [coefficient]
        kind = "lognormal"
        quantity = "conductivity"
        modes = { kind = "gaussian", length = 0.5, nugget = 2.0 }
        measurements = "wells.csv"
    """)
    solution = rtqmc.read_study(tmp_path / "site.toml").discretize().solve()
    assert CONDUCTIVITY(solution)[50] == pytest.approx(2 / np.e, rel=1e-4)  # half way to 4, times exp(−1)


def test_that_of_a_gstools_model():
    function = pytest.importorskip("gstools").Gaussian(dim=1, len_scale=0.3, nugget=0.6).cov_spatial
    for modes in (rtqmc.KarhunenLoeve(function), rtqmc.KarhunenLoeve(function, 8, nugget=0.6)):
        assert_close(CONDUCTIVITY(model_of(modes).solve()), np.exp(-0.3), 1e-12)
    with pytest.warns(rtqmc.RtqmcWarning, match="left out.*nugget=model.nugget"):
        assert_close(CONDUCTIVITY(model_of(rtqmc.KarhunenLoeve(function, 8)).solve()), 1.0, 1e-12)
    with pytest.raises(rtqmc.InputError, match="Make them the same"):
        rtqmc.KarhunenLoeve(function, nugget=0.1)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: rtqmc.Spherical(length=1, nugget=-0.1), "nugget is -0.1"),
        (lambda: rtqmc.KarhunenLoeve(np.cos, nugget=np.nan), "nugget is nan"),
        (lambda: rtqmc.Affine(rtqmc.Matern(3, 1.0, nugget=0.1), quantity="conductivity"), "Use a lognormal"),
    ],
)
def test_bad_nuggets_are_refused(make, cause):
    with pytest.raises(rtqmc.InputError, match=cause):
        make()
