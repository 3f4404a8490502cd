"""Maps of quantiles, against closed forms."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import meshio
import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import rtqmc
from rtqmc.qmc.quantile_maps import PILOT_SAMPLES, knots_for, quantile_map

OUTPUTS = {
    "cone": rtqmc.Drawdown(quantiles=[0.05, 0.9], above=0.3, variance=True),
    "ground": rtqmc.Field("conductivity", quantiles=0.9, region=[[0], [0.5]]),
}


def line(modes=(0.5,)):
    ground = rtqmc.Lognormal(list(modes) or None, quantity="conductivity", base=2.0)
    heads, wells = {"inlet": 1, "outlet": 0}, {"W": {"at": [0.5], "pumping": 4.0}}
    problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), ground, dirichlet=heads, wells=wells)
    return rtqmc.discretize(problem, "conforming")


def cone(model):
    """The drawdown at y = 0."""
    return np.minimum(model.mesh.centres[0], 1 - model.mesh.centres[0])


@pytest.mark.parametrize("sampling", [{}, {"accelerate": False}, {"rule": "sobol"}])
def test_a_lognormal_factor(sampling):
    model = line((0.3, 0.4))
    result = rtqmc.estimate(model, OUTPUTS, points=1024, workers=1, **sampling)
    for name, median in (("cone", cone(model)), ("ground", 2.0)):
        for quantile in result[name].quantiles:
            expected = median * np.exp(0.5 * ndtri(quantile.level))
            assert (np.abs(quantile.map - expected) <= quantile.map_error).all()
            assert (quantile.map_error < 0.03 * expected).all()


@pytest.mark.slow
@pytest.mark.parametrize("is_even", [False, True])
@pytest.mark.parametrize(
    "shape",
    [np.positive, np.exp, lambda z: np.exp(2 * z), ndtr, lambda z: np.maximum(z, 0.3), lambda z: z + 5 * (z > 1.2)],
    ids=["normal", "skewed", "very skewed", "bounded", "with an atom", "with a gap"],
)
def test_the_intervals_hold(shape, is_even):
    """Each place is a trial of its own. Even points leave next to no error but that of interpolation."""
    generator, places, points = np.random.default_rng(0), 200, 256
    levels = generator.random((16, places, 1 if is_even else points))
    values = shape(ndtri((np.arange(points) + levels) / points if is_even else levels))
    pilot = shape(generator.standard_normal((places, PILOT_SAMPLES)))
    for level in (0.05, 0.5, 0.9, 0.99):
        knots = knots_for(level, pilot)
        found = quantile_map(level, knots, np.mean(values[:, None] <= knots[..., None], axis=-1), 1 / (16 * points))
        exact = shape(ndtri(level))
        assert np.mean((found.low <= exact) & (exact <= found.high)) > 0.92
        assert np.isfinite([found.low, found.high]).mean() > 0.95


def test_what_does_not_vary_is_its_own_quantile():
    fixed = rtqmc.estimate(model := line(()), OUTPUTS, workers=1)["cone"].quantiles[1]
    assert fixed.map == pytest.approx(cone(model), rel=1e-12)
    assert not fixed.map_error.any()
    problem = rtqmc.Problem(model.mesh, line().problem.coefficient, dirichlet={"inlet": 51, "outlet": 50})
    result = rtqmc.estimate(rtqmc.discretize(problem), {"u": rtqmc.Field("u", quantiles=0.9)}, points=16, workers=1)
    assert result["u"].quantiles[0].map == pytest.approx(51 - model.mesh.centres[0], rel=1e-9)


@pytest.mark.slow
def test_workers_checkpoints_and_files_change_no_bit(tmp_path):
    whole = rtqmc.estimate(line(), OUTPUTS, points=128, workers=1)
    rtqmc.estimate(line(), OUTPUTS, points=64, workers=1, checkpoint=tmp_path / "sums.npz")
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        resumed = rtqmc.estimate(line(), OUTPUTS, points=128, workers=pool, checkpoint=tmp_path / "sums.npz")
    assert resumed.resumed_solves == 64 * 16
    resumed.save(tmp_path / "result.json")
    loaded = rtqmc.load_result(tmp_path)
    for name in OUTPUTS:
        assert loaded[name].quantiles == whole[name].quantiles
        assert np.array_equal(loaded[name].maps, whole[name].maps)


def test_sums_at_other_knots_are_not_resumed(tmp_path, monkeypatch):
    rtqmc.estimate(line(), OUTPUTS, points=64, workers=1, checkpoint=tmp_path / "sums.npz")
    monkeypatch.setattr("rtqmc.estimators.estimate.PILOT_SAMPLES", 64)
    with pytest.raises(rtqmc.InputError, match="the pilot for the quantiles of cone"):
        rtqmc.estimate(line(), OUTPUTS, points=64, workers=1, checkpoint=tmp_path / "sums.npz")


@pytest.mark.slow
def test_a_tolerance_binds_the_map_as_far_as_points_can_help():
    outputs = {"cone": rtqmc.Drawdown(quantiles=0.9)}
    loose = rtqmc.estimate(line(), outputs, relative_tolerance=0.02, workers=1)
    assert loose["cone"].converged
    assert loose["cone"].quantiles[0].half_width <= 0.02 * loose["cone"].quantiles[0].value
    with pytest.warns(UserWarning, match="tolerance was not reached|More points") as caught:
        tight = rtqmc.estimate(line(), outputs, relative_tolerance=1e-3, points=2**16, workers=1)
    assert any("More points cannot" in str(warning.message) for warning in caught)
    assert tight["cone"].converged is False
    assert loose.points < tight.points < 2**16


def test_what_cannot_be_bounded_is_said(monkeypatch):
    with pytest.warns(UserWarning, match="too few samples lie beyond the 0.999 quantile"):
        result = rtqmc.estimate(line(), {"cone": rtqmc.Drawdown(quantiles=0.999)}, points=4, workers=1)
    assert result["cone"].quantiles[0].interval[1] == np.inf
    assert "open" in str(result)
    monkeypatch.setattr("rtqmc.estimators.estimate.PILOT_SAMPLES", 1)
    with pytest.warns(UserWarning, match="beyond the range that its pilot foresaw"):
        result = rtqmc.estimate(line(), {"cone": rtqmc.Drawdown(quantiles=0.99)}, points=64, workers=1)
    assert np.isinf(result["cone"].quantiles[0].map_error).all()


@pytest.mark.slow
def test_a_run_writes_them(study, command, blank_pictures):
    study.write_text(study.read_text() + 'head = { kind = "field", of = "u", quantiles = [0.5] }\n')
    assert "50% quantile" in command("run", study, "--out", "out", "--workers", 1).out
    folder = study.parent / "out"
    (quantile,), arrays = rtqmc.load_result(folder)["head"].quantiles, meshio.read(folder / "head.vtu").cell_data
    assert np.array_equal(arrays["head_quantile_0.5"][0], quantile.map)
    assert np.array_equal(arrays["head_quantile_0.5_error"][0], quantile.map_error)
    assert (folder / "head.quantile-0.5.png").exists()
    assert "map of the 50% quantile" in (folder / "report.html").read_text(encoding="utf-8")
