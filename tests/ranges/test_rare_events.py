"""Aimed sampling against closed forms and a long plain run."""

import numpy as np
import pytest
from scipy import stats
from support import FLOW, assert_close, column, covers, flow_model, samples, steady

import rtqmc
from rtqmc.estimators.integrand import ModelIntegrand
from rtqmc.model.model import solution_map_of
from rtqmc.qmc.design_points import Mixture
from rtqmc.qmc.rules import fixed_samples

FAR = stats.norm.isf(1e-6)


def chance(model, output, **sampling):
    result = rtqmc.estimate(model, {"f": output}, workers=1, **sampling)
    return result["f"].probabilities[0], result


def test_a_mixtures_weights_undo_it():
    centres, axes = np.array([[1.0, 1.0, 0.0], [-2.0, 0.0, 0.0]]), np.array([[[0.0, 0.0, 1.0]], [[0.0, 1.0, 0.0]]])
    mixture = Mixture(np.array([0, 2, 3]), centres, axes, np.array([[1.5], [2.0]]), np.array([0.5, 0.2, 0.3]))
    z = mixture.draw(fixed_samples(400_000, 4, "normal"))
    weights, terms = mixture.weights(z), np.column_stack([np.ones(len(z)), z])
    np.testing.assert_allclose(terms.T * weights @ terms / len(z), np.eye(5), atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("output", "exact", "ways"),
    [
        (rtqmc.Outflow("outlet", above=np.exp(FAR)), 1e-6, 1),
        (rtqmc.Outflow("outlet", below=np.exp(-FAR)), 1e-6, 1),
        (rtqmc.Functional(lambda s: s.y[:, 1] ** 2, above=FAR**2), 2e-6, 2),
        (rtqmc.Functional(lambda s: np.maximum(s.y[:, 0], 3 * s.y[:, 5] - 2 * FAR), above=FAR), 2e-6, 2),
        (rtqmc.Functional(lambda s: np.sum(s.y[:, :4] ** 2, axis=1), above=stats.chi2(4).isf(1e-6)), 1e-6, 8),
        (rtqmc.Functional(lambda s: s.y[:, 0] > FAR, above=0.5), 1e-6, 1),
    ],
    ids=["above", "below", "mirrored", "hidden way", "sphere", "count"],
)
@pytest.mark.filterwarnings("ignore::rtqmc.RtqmcWarning")  # of the means, which are near 0
def test_one_in_a_million(output, exact, ways):
    found, result = chance(column(8), output, relative_tolerance=0.1, points=4096)
    assert abs(found.value - exact) < 1.5 * found.half_width <= 0.15 * found.value
    assert found.ways >= ways
    assert result.solves + result.pilot_solves < 100_000


def test_a_nearly_sure_event_and_uniform_parameters():
    found, _ = chance(column(3), rtqmc.Outflow("outlet", below=np.exp(FAR)))
    assert covers(found, 1 - 1e-6)
    assert found.half_width < 1e-7
    found, _ = chance(column(2, rtqmc.Affine), rtqmc.Outflow("outlet", above=1 + 0.99 / 2**0.5), points=256)
    assert abs(found.value - 0.01**2 / 2) < 1.5 * found.half_width < 1e-5


@pytest.mark.slow
def test_an_adjoint_saves_most_of_a_search():
    model, outflow = column(256), rtqmc.Outflow("outlet", above=np.exp(FAR))
    twin = rtqmc.Functional(rtqmc.Outflow("outlet"), above=np.exp(FAR))
    (found, short), (same, long) = (chance(model, each, points=256, accelerate=True) for each in (outflow, twin))
    assert all(abs(each.value - 1e-6) < 1.5 * each.half_width < 5e-7 for each in (found, same))
    assert long.pilot_solves - short.pilot_solves > 14 * 256


def test_an_adjoint_that_vanishes_at_the_origin():
    random = {"stage": {"distribution": "normal", "mean": 0, "std": 1}}
    keys = {"dirichlet": {"inlet": "stage", "outlet": 0}, "random": random}
    model = rtqmc.discretize(rtqmc.Problem(column(1).mesh, steady(), **keys))
    found, _ = chance(model, rtqmc.Square("flux", above=FAR**2), points=256)
    assert (found.ways, abs(found.value - 2e-6) < 1.5 * found.half_width < 1e-6) == (2, True)


@pytest.mark.slow
def test_the_gradient_by_the_leading_parameters_of_an_untruncated_field():
    model, output = flow_model(modes=rtqmc.Exponential(variance=1.0, length=0.3)), rtqmc.Outflow("outlet")
    y, steps = samples(model, 1)[0], 0.02 * np.eye(model.dimension)[:-1]
    slopes = (output(model.solve(y + steps)) - output(model.solve(y - steps))) / 0.04
    assert_close(ModelIntegrand(solution_map_of(model), {"q": output}).gradient("mean:q", y)[:-1], slopes, 1e-3)


@pytest.mark.slow
def test_coverage_over_seeds():
    model, output = column(8), rtqmc.Functional(lambda s: s.y[:, 0] + 0.08 * s.y[:, 1] ** 2, above=4.5)
    exact = stats.norm.expect(lambda y: stats.norm.sf(4.5 - 0.08 * y**2))
    assert (
        np.mean([covers(chance(model, output, relative_tolerance=0.1, seed=s)[0], exact) for s in range(100)]) >= 0.92
    )


def flow_cell():
    field = rtqmc.Lognormal(rtqmc.Matern(variance=1.0, length=0.3, smoothness=1.5, count=50), quantity="conductivity")
    return rtqmc.discretize(rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), field, dirichlet=FLOW))


@pytest.mark.slow
@pytest.mark.parametrize("event", [{"above": 14.0}, {"below": 0.07}])
def test_one_in_a_million_in_a_matern_flow_cell(event):
    found, result = chance(flow_cell(), rtqmc.Outflow("outlet", **event), relative_tolerance=0.1)
    assert (result.converged, result.solves + result.pilot_solves < 100_000) == (True, True)
    assert 5e-7 < found.value < 2e-6


@pytest.mark.slow
def test_against_a_long_plain_run():
    model, outputs = flow_cell(), {"q": rtqmc.Outflow("outlet", above=6.0, below=0.16)}
    plain = rtqmc.estimate(model, outputs, points=2**15, accelerate=False)["q"].probabilities
    aimed = rtqmc.estimate(model, outputs, relative_tolerance=0.05)["q"].probabilities
    for long, short in zip(plain, aimed, strict=True):
        assert (long.ways, short.ways > 0) == (0, True)
        assert abs(long.value - short.value) < np.hypot(long.half_width, short.half_width) < 0.2 * long.value < 2e-4


@pytest.mark.parametrize("sampling", [{}, {"accelerate": False}])
def test_an_unseen_event_has_an_upper_bound_and_meets_no_tolerance(sampling):
    with pytest.warns(rtqmc.RtqmcWarning, match="tolerance was not reached"):
        found, result = chance(
            column(2), rtqmc.Outflow("outlet", below=-1.0), relative_tolerance=0.01, points=2**14, **sampling
        )
    assert result.points < 2**14
    assert found.value == found.interval[0] == 0
    assert 3 < found.interval[1] * result.solves < 15
    assert "only an upper bound" in repr(result)


@pytest.mark.slow
def test_a_model_that_fails_far_out_keeps_the_plain_estimate():
    def fragile(solutions):
        return np.where(np.abs(solutions.y[:, 1]) < 4.2, solutions.y[:, 1], np.nan)

    with pytest.warns(rtqmc.RtqmcWarning, match="found no design point"):
        found, _ = chance(column(2), rtqmc.Functional(fragile, above=3.9), points=16)
    assert (found.ways, covers(found, stats.norm.sf(3.9))) == (0, True)


def test_a_normal_conductivity_that_turns_negative_far_out_is_no_obstacle():
    field, random = (
        rtqmc.Lognormal(quantity="conductivity", base="k"),
        {"k": {"distribution": "normal", "mean": 1, "std": 0.1}},
    )
    model = rtqmc.discretize(rtqmc.Problem(column(1).mesh, field, dirichlet=FLOW, random=random))
    found, _ = chance(model, rtqmc.Outflow("outlet", above=1.35), points=256)
    assert (found.ways, covers(found, stats.norm.sf(3.5))) == (1, True)


@pytest.mark.slow
def test_a_run_that_is_stopped_anywhere_resumes_to_the_same_bits(tmp_path, monkeypatch):
    outputs = {"q": rtqmc.Outflow("outlet", quantiles=0.9, above=[1.2, 3.0], below=[0.3, -1.0])}
    model, keys = flow_model(), {"relative_tolerance": 0.08, "points": 512, "workers": 1}
    with pytest.warns(rtqmc.RtqmcWarning, match="tolerance was not reached"):
        whole = rtqmc.estimate(model, outputs, samples=tmp_path / "whole.csv", **keys)
    advance, calls = rtqmc.qmc.run.Run._close_doubling, []

    def interrupted(run, level):
        calls.append(level)
        if len(calls) % 4 == 0:
            raise KeyboardInterrupt
        advance(run, level)

    monkeypatch.setattr(
        rtqmc.qmc.run.Run,
        "_close_doubling",
        lambda run, level: (interrupted if run.sums_by_level[level].chunks else advance)(run, level),
    )
    with pytest.warns(rtqmc.RtqmcWarning):
        for _ in range(100):
            try:
                result = rtqmc.estimate(
                    model, outputs, checkpoint=tmp_path / "c.npz", samples=tmp_path / "parts.csv", **keys
                )
                break
            except KeyboardInterrupt:
                continue
    assert (max(calls), result.resumed_solves > 0) == (2, True)
    assert result.to_dict() | {"seconds": 0, "resumed_solves": 0} == whole.to_dict() | {"seconds": 0}
    assert (tmp_path / "parts.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()
