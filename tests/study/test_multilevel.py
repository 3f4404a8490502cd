import numpy as np
import pytest
from support import CELLS, EVERY_SCHEME, assert_close, box_mesh, flow_model, is_conservative

import rtqmc

OUTPUTS = {
    "discharge": rtqmc.Outflow("outlet"),
    "velocity": rtqmc.Average("flux"),
    "flux": rtqmc.Field("flux", variance=True),
    "gradient": rtqmc.Field("gradient"),
    "head": rtqmc.Field("u", [[0.0] * 3, [0.5] * 3], variance=True),
}


def outputs_for(dim):
    return OUTPUTS | {"head": rtqmc.Field("u", np.array(OUTPUTS["head"].region)[:, :dim], variance=True)}


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "cell"), EVERY_SCHEME)
def test_without_randomness_the_levels_sum_to_the_finest_solution(scheme, cell):
    dim = CELLS[cell][1]
    mesh, levels = box_mesh(cell, 2, 0.05 * (cell != "hexahedron")), 2 if dim == 3 else 3
    model, outputs = flow_model(scheme, mesh, modes=[0.0], source="exp(2 * x)"), outputs_for(dim)
    result = rtqmc.estimate(model, outputs, levels=levels, points=2, shifts=2)
    finest = model.on(mesh.refined(levels - 1)).solve()
    children = result["head"].cells
    assert len(children) == 2 ** (dim * (levels - 1)) * len(outputs["head"](model.solve()))
    assert_close(result["head"].mean, rtqmc.Field("u")(finest)[children], 1e-10)
    for name in outputs.keys() - {"head"}:
        assert_close(result[name].mean, outputs[name](finest), 1e-10)
    if is_conservative(scheme):
        assert result.mass_defect < 1e-10
    elif dim > 1:
        assert result.mass_defect > 1e-6


@pytest.mark.slow
def test_agrees_with_one_level_on_the_finest_mesh():
    model, outputs = flow_model(mesh=box_mesh("triangle", 4), source="x"), outputs_for(2)
    many = rtqmc.estimate(model, outputs, levels=3, relative_tolerance=2e-4, workers=1)
    one = rtqmc.estimate(model.on(model.mesh.refined(2)), outputs, points=256, seed=1, workers=1)
    assert many.converged
    assert many.mass_defect < 1e-10
    assert many.levels[0].points > many.levels[1].points >= many.levels[2].points
    assert many.solves == 16 * (many.levels[0].points + 2 * many.levels[1].points + 2 * many.levels[2].points)
    assert sum(level.outputs["discharge"]["correction"] for level in many.levels) == pytest.approx(
        many["discharge"].mean
    )
    for name in outputs:
        gap = np.linalg.norm(many[name].headline - one[name].headline)
        assert gap < 3 * np.hypot(many[name].error, one[name].error)
        if one[name].variance is not None:
            assert_close(many[name].variance, one[name].variance, 0.1)


def exact_model(divisions):
    """u = exp(y/4) x (1 − x) / 2, whose interpolant has the mean exp(y/4) (1 − h²) / 12."""
    field = rtqmc.Lognormal([0.25], quantity="resistivity")
    return rtqmc.discretize(rtqmc.Problem(box_mesh("interval", divisions), field, source=1.0), "conforming")


def test_automatic_levels_bring_the_true_error_within_the_tolerance():
    counts = []
    for tolerance in (1e-3, 2e-5):
        result = rtqmc.estimate(exact_model(2), {"u": rtqmc.Average("u")}, levels="auto", tolerance=tolerance)
        true_bias = np.exp(1 / 32) / 12 / result.levels[-1].cells ** 2
        assert result.converged
        assert abs(result["u"].mean - np.exp(1 / 32) / 12) < tolerance
        assert result["u"].bias == pytest.approx(true_bias, rel=0.2)
        counts.append(len(result.levels))
    assert counts[0] < counts[1]


def test_automatic_levels_say_when_they_run_out(monkeypatch):
    monkeypatch.setattr("rtqmc.estimators.multilevel.MOST_AUTOMATIC_CELLS", 16)
    with pytest.warns(rtqmc.RtqmcWarning, match="no level can be added|not reached"):
        assert not rtqmc.estimate(exact_model(2), {"u": rtqmc.Average("u")}, levels="auto", tolerance=1e-4).converged


@pytest.mark.slow
def test_the_interval_holds_the_truth_at_least_88_times_in_100():
    model, truth = exact_model(2), np.exp(1 / 32) / 12 * (1 - 1 / 16)
    runs = (
        rtqmc.estimate(model, {"u": rtqmc.Average("u")}, levels=2, tolerance=3e-4, seed=seed) for seed in range(100)
    )
    assert sum(run["u"].interval[0] <= truth <= run["u"].interval[1] for run in runs) >= 88


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"levels": "auto"}, "Give a tolerance"),
        ({"levels": 0}, "from 1 to 12"),
        ({"levels": 12}, "fewer levels"),
        ({"levels": 2, "rule": "sparse-grid"}, "error bars"),
    ],
)
def test_bad_levels(options, cause):
    with pytest.raises(rtqmc.InputError, match=cause):
        rtqmc.estimate(flow_model(), outputs_for(2), **options)
