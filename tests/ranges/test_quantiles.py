"""Quantiles and probabilities against closed forms, and the digest against a plain sort."""

import dataclasses
import pickle

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import FAULTS, FLOW, assert_same_bits, box_mesh, column, covers, flow_model

import rtqmc
from rtqmc.qmc.intervals import probability_in, quantile_in
from rtqmc.qmc.quantiles import QuantileSketch, Questions

LEVELS, LOGNORMAL = [0.05, 0.5, 0.95], stats.lognorm(1)


def filled(values, questions, weights=None, step=1000):
    digest, weights = QuantileSketch(questions, 16), np.ones(len(values)) if weights is None else weights
    for start in range(0, len(values), step):
        numbers = np.arange(start, min(start + step, len(values)))
        digest.add(values[numbers], weights[numbers], numbers % 16, numbers)
    return digest


@settings(max_examples=25)
@given(st.integers(0, 99), st.floats(0.002, 0.998), st.sampled_from([0, 1, 3, 12]), st.booleans())
def test_a_digest_gives_what_a_sort_does(seed, level, decimals, has_infinities):
    generator = np.random.default_rng(seed)
    values, weights = np.round(generator.lognormal(size=20_000), decimals), generator.uniform(0.5, 2, 20_000)
    values[:: 7 if has_infinities else 20_000] = np.inf
    questions = Questions([level], above=[1.0], below=[1.0, 2.5])
    digest = filled(values, questions, weights)
    assert quantile_in(digest, level).value == np.quantile(values, level, weights=weights, method="inverted_cdf")
    for event in questions.events:
        assert probability_in(digest, event).value == pytest.approx(np.average(event.holds(values), weights=weights))
    found = digest.distribution()
    assert values[found.lowest.sample] == values.min()
    assert values[found.highest.sample] == values[values < np.inf].max()
    exact = np.histogram(values, found.edges, weights=weights)[0] / weights.sum()
    assert np.abs(np.cumsum(found.shares - exact)).max() < 0.003


@pytest.mark.slow
def test_a_digest_stays_small_and_its_interval_holds_even_if_the_samples_come_sorted():
    values = np.random.default_rng(0).standard_normal(2**21)
    assert len(filled(values, Questions(LEVELS), step=2**14).low) < len(values) / 50
    assert len(filled(values, Questions(), step=2**14).low) < 2049
    assert covers(quantile_in(filled(np.sort(values), Questions(0.5), step=2**14), 0.5), np.median(values))


def squared(solutions):
    return solutions.y.sum(axis=1) ** 2 / 12


@pytest.mark.slow
@pytest.mark.parametrize(
    ("output", "law", "sampling"),
    [
        (rtqmc.Outflow("outlet"), LOGNORMAL, {"points": 64}),
        (rtqmc.Outflow("outlet"), LOGNORMAL, {"points": 64, "accelerate": False}),
        (rtqmc.Outflow("outlet"), LOGNORMAL, {"points": 16, "rule": "monte-carlo", "shifts": 40}),
        (rtqmc.Functional(squared), stats.chi2(1), {"points": 64, "rule": "sobol"}),
    ],
)
def test_intervals_cover_over_seeds(output, law, sampling):
    asked, model = dataclasses.replace(output, quantiles=LEVELS, below=law.ppf(LEVELS)), column(12)
    runs = [rtqmc.estimate(model, {"f": asked}, seed=seed, workers=1, **sampling)["f"] for seed in range(200)]
    exact = [*law.ppf(LEVELS), *LEVELS]
    hits = [list(map(covers, (*run.quantiles, *run.probabilities), exact)) for run in runs]
    assert np.mean(hits, axis=0).min() >= 0.92


@pytest.mark.parametrize("tolerance", [{"tolerance": 0.02}, {"relative_tolerance": 0.01}])
def test_a_tolerance_binds_what_it_should(tolerance):
    output = rtqmc.Outflow("outlet", quantiles=LEVELS, above=[4.0], **tolerance)
    result = rtqmc.estimate(column(1), {"q": output})
    (probability,), is_relative = result["q"].probabilities, "relative_tolerance" in tolerance
    assert result.converged
    assert result.points > rtqmc.estimate(column(1), {"q": rtqmc.Outflow("outlet", **tolerance)}).points
    for quantile in result["q"].quantiles:
        assert covers(quantile, LOGNORMAL.ppf(quantile.level))
        assert quantile.half_width <= (0.01 * quantile.value if is_relative else 0.02)
    assert covers(probability, LOGNORMAL.sf(4))
    assert probability.half_width <= 0.01 * probability.value or not is_relative
    with pytest.warns(rtqmc.RtqmcWarning, match="tolerance was not reached"):
        assert not rtqmc.estimate(column(1), {"q": output}, points=64).converged


def test_a_quantile_beyond_the_samples_has_an_open_interval(tmp_path):
    with pytest.warns(rtqmc.RtqmcWarning, match="too few samples lie beyond"):
        result = rtqmc.estimate(column(1), {"q": rtqmc.Outflow("outlet", quantiles=[1e-6, 1 - 1e-6])}, points=16)
    low, high = result["q"].quantiles
    assert (low.interval[0], high.interval[1]) == (-np.inf, np.inf)
    result.save(tmp_path / "r.json")
    assert rtqmc.load_result(tmp_path / "r.json").to_dict() == result.to_dict()
    assert rtqmc.load_result(tmp_path / "r.json")["q"].quantiles == (low, high)


def test_asking_changes_no_bit_of_the_mean_and_nor_do_workers():
    model, asked = flow_model(), {"q": rtqmc.Outflow("outlet", quantiles=LEVELS, above=[1.5, 40.0])}
    alone, shared = (rtqmc.estimate(model, asked, points=256, workers=workers) for workers in (1, 2))
    assert_same_bits(alone, shared)
    assert alone["q"].distribution == shared["q"].distribution
    assert alone["q"].mean == rtqmc.estimate(model, {"q": rtqmc.Outflow("outlet")}, points=256)["q"].mean


def test_with_nothing_random_the_answers_are_exact():
    model = rtqmc.discretize(
        rtqmc.Problem(box_mesh("interval", 2), rtqmc.Lognormal(quantity="conductivity"), dirichlet=FLOW)
    )
    found = rtqmc.estimate(model, {"q": rtqmc.Outflow("outlet", quantiles=0.1, above=[0.5, 2])})["q"]
    assert found.quantiles[0].interval == (found.mean, found.mean)
    assert [part.interval for part in found.probabilities] == [(1, 1), (0, 0)]


def test_a_map_of_the_chance_that_the_head_is_high(tmp_path):
    stage = {"stage": {"distribution": "normal", "mean": 1.0, "std": 0.5}}
    mesh, sand = box_mesh("interval", 10), rtqmc.Lognormal(quantity="conductivity")
    model = rtqmc.discretize(rtqmc.Problem(mesh, sand, dirichlet={"inlet": "stage", "outlet": 0}, random=stage))
    rtqmc.estimate(model, {"head": rtqmc.Field("u", above=[0.6])}, relative_tolerance=0.005).save(tmp_path / "r.json")
    (found,) = rtqmc.load_result(tmp_path / "r.json")["head"].probabilities
    exact = stats.norm(1, 0.5).sf(0.6 / (1 - mesh.centres[0]))
    assert (np.abs(found.map - exact) <= found.map_error).all()
    assert covers(found, exact.mean())
    assert found.half_width <= 0.005 * found.value


@pytest.mark.parametrize(
    ("make", "sampling", "cause"),
    [
        (lambda: rtqmc.Energy(quantiles=[5, 95]), {}, "such as 0.05 for 5%"),
        (lambda: rtqmc.Energy(quantiles=[0]), {}, "strictly between"),
        (lambda: rtqmc.Energy(above="high"), {}, "finite number"),
        (lambda: rtqmc.Energy(below=[np.nan]), {}, "finite number"),
        (lambda: rtqmc.Field("flux", quantiles=[0.5]), {}, 'map a field of "u"'),
        (lambda: rtqmc.Field("flux", above=[0.5]), {}, 'map a field of "u"'),
        (lambda: rtqmc.Average("flux", above=[0.5]), {}, "need one number, and this has 2"),
        (lambda: rtqmc.Energy(above=[0.5]), {"levels": 2}, "multilevel"),
        (lambda: rtqmc.Energy(quantiles=[0.5]), {"rule": "sparse-grid"}, "sparse grid"),
    ],
)
def test_what_cannot_be_answered_is_refused(make, sampling, cause):
    with pytest.raises(rtqmc.InputError, match=cause):
        rtqmc.estimate(flow_model(), {"f": make()}, **sampling)


@dataclasses.dataclass(frozen=True)
class Excess(rtqmc.Outflow):
    factor: float = 1.0
    above: float = 0.0

    def evaluate(self, solutions):
        return self.factor * (super().evaluate(solutions) - self.above)


def test_a_users_field_named_above_keeps_its_meaning():
    output = Excess("outlet", None, None, 2.0, 0.25, quantiles=[0.5])
    assert output == pickle.loads(pickle.dumps(output)) == Excess("outlet", factor=2.0, above=0.25, quantiles=0.5)
    found = rtqmc.estimate(column(1), {"f": output}, points=64)["f"]
    assert covers(found.quantiles[0], 1.5)
    assert (found.probabilities, output.describe()["above"]) == ((), 0.25)


@pytest.mark.slow
def test_the_command_reports_and_draws_them(study, command):
    text = study.read_text().replace('"outlet" }', '"outlet", quantiles = [0.1], below = [1.2] }')
    study.write_text(text + 'head = { kind = "field", of = "u", above = [0.5] }\n')
    found = command("run", study, "--out", "out", "--json").json["outputs"]["discharge"]
    assert set(found["quantiles"][0]) == {"level", "value", "interval", "mesh_error", "overall_interval"}
    assert found["probabilities"][0]["below"] == 1.2
    chances = meshio.read("out/head.vtu").cell_data["head_probability_above_0.5"][0]
    assert (chances.min(), chances.max()) == (0, 1)
    assert {"distributions.png", "head.above-0.5.png"} <= {path.name for path in (study.parent / "out").iterdir()}
    assert "10% quantile" in command("run", study, "--out", "out").out


@pytest.mark.parametrize("sill", [50.3, 0.0])
def test_a_value_within_rounding_of_a_threshold_is_on_neither_side(sill):
    # The head is `sill` at x = 50 whenever the stage is low, which is half of the time.
    overrides = {
        "problem.dirichlet": {"xmin": f"{sill} + 0.7 + max(stage - 50.3, 0)", "xmax": sill - 0.7},
        "mesh.cells": [9, 5],
        "mesh.cell": "quadrilateral",
    }
    model, sides = rtqmc.read_study(FAULTS / "tie.toml", overrides).discretize(), {"above": sill, "below": sill}
    outputs = {"mean": rtqmc.Average("u", **sides), "map": rtqmc.Field("u", [[45, 0], [55, 50]], **sides)}
    result = rtqmc.estimate(model, outputs, points=64)
    for name in outputs:
        assert [p.value for p in result[name].probabilities] == pytest.approx([0.5, 0.0], abs=0.01)


def test_a_head_that_is_held_at_a_sill():
    result = rtqmc.read_study(FAULTS / "tie.toml", {"sampling.mesh_check": False}).run()
    for name in ("head", "mean_head"):
        assert [p.value for p in result[name].probabilities] == pytest.approx([0.5, 0.0], abs=0.005)


def test_a_direction_makes_a_gradient_a_number_with_quantiles():
    study = rtqmc.read_study(FAULTS / "grad.toml", {"mesh.cells": [20, 10], "coefficient.modes.count": 4})
    model, box = study.discretize(), [[8, -7], [10, -6]]
    result = rtqmc.estimate(model, {"up": study.outputs["grad"], "all": rtqmc.Average("gradient", box)}, points=16)
    assert result["up"].mean == pytest.approx(result["all"].mean[1])
    assert result["up"].mean < result["up"].quantiles[0].value < 0
    solution = model.solve()
    for kind, place in ((rtqmc.Point, {"at": [5, -9]}), (rtqmc.Integral, {"region": box})):
        along = kind("flux", **place, direction=[3, 4])(solution)
        assert along == pytest.approx(kind("flux", **place)(solution) @ [0.6, 0.8])
    for of, direction, cause in (("u", [0, 1], "u is a number"), ("flux", [0, 0, 1], "3 coordinates")):
        with pytest.raises(rtqmc.InputError, match=cause):
            rtqmc.Average(of, direction=direction)(solution)
