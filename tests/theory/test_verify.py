import dataclasses

import numpy as np
import pytest
from support import ON_TRIANGLES, box_mesh, flow_model

import rtqmc
from rtqmc.model.model import solution_map_of
from rtqmc.solvers.condensation import Condensation
from rtqmc.theory import verify as checks
from rtqmc.theory.norms import stability_constant
from rtqmc.theory.regularity import regularity

OUTPUTS = {
    "mean": rtqmc.Average("flux", [[0.2, 0.2], [0.8, 0.8]]),
    "size": rtqmc.Square("flux"),
    "u": rtqmc.Average("u"),
}


def paper_model(scheme="rt", kind=rtqmc.Lognormal, gevrey=None, decay=1.3, quantity="resistivity", divisions=6):
    field = kind(rtqmc.Sine(12, decay), quantity=quantity, base=5.0, gevrey=gevrey)
    return rtqmc.discretize(rtqmc.Problem(box_mesh("triangle", divisions), field, source="x"), scheme)


def verdicts(verification):
    return {assumption.name: assumption.holds for assumption in verification.assumptions}


def assert_all_hold(model):
    verification = rtqmc.verify(model, OUTPUTS, samples=4)
    assert verdicts(verification) == dict.fromkeys(
        ["norm", "stability", "recursion", "output", "gevrey", "ratio"], True
    )
    assert all(0 < assumption.worst_ratio < 1 + 1e-8 for assumption in verification.assumptions)
    assert all(entry.size <= entry.bound for entry in verification.decay)
    assert verification.predicted_rate == pytest.approx(0.8)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ON_TRIANGLES)
def test_the_assumptions_hold_for_every_scheme(scheme):
    assert_all_hold(paper_model(scheme))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [rtqmc.Affine, rtqmc.Lognormal])
@pytest.mark.parametrize("gevrey", [None, 1.25])
@pytest.mark.parametrize("quantity", ["resistivity", "conductivity"])
def test_the_assumptions_hold_for_every_coefficient(kind, gevrey, quantity):
    assert_all_hold(paper_model("ldg-h:1", kind, gevrey, quantity=quantity))


@pytest.mark.parametrize("scheme", ["rt:1", "ldg-h:1", "conforming:2"])
def test_the_stability_constant_tends_to_friedrichs(scheme):
    constant = stability_constant(solution_map_of(paper_model(scheme, divisions=12)).discretization, 3.0)
    assert constant == pytest.approx(1 / (np.pi * 2**0.5), rel=1e-3)


def test_the_gevrey_slope_is_the_supremum():
    field, y = rtqmc.Lognormal([1.0], quantity="resistivity", gevrey=1.25), np.linspace(-3, 3, 60001)
    assert field.largest_slope == pytest.approx(np.gradient(field.amplitudes(y), y).max(), rel=1e-6)


def test_a_decay_too_slow_to_be_summable_fails():
    verification = rtqmc.verify(paper_model(decay=0.9), OUTPUTS, samples=2)
    assert (verdicts(verification)["gevrey"], verification.predicted_rate) == (False, None)
    assert "decay too slowly" in str(verification)


def test_boundary_data_put_a_study_outside_the_theory():
    verification = rtqmc.verify(flow_model(modes=rtqmc.Sine(4), source=1e-3), samples=2)
    assert (verdicts(verification)["stability"], verification.predicted_rate) == (False, None)
    assert "outside the theory" in str(verification)
    assert "boundary data are not zero" in str(verification)


def test_wrong_derivatives_fail_the_norm_and_recursion_checks(monkeypatch):
    model = paper_model()
    solve = Condensation.solve

    def overdriven(self, factors, loads):
        return solve(self, factors, loads if loads.force is None else dataclasses.replace(loads, force=9 * loads.force))

    monkeypatch.setattr(Condensation, "solve", overdriven)
    held = verdicts(rtqmc.verify(model, OUTPUTS, samples=2))
    assert (held["norm"], held["recursion"]) == (False, False)


def test_constants_that_are_too_small_fail_their_checks(monkeypatch):
    model = paper_model()
    monkeypatch.setattr(
        checks, "regularity", lambda inner: dataclasses.replace(regularity(inner), b=regularity(inner).b / 20)
    )
    monkeypatch.setattr(checks.Norms, "plain", lambda self, derivative: 1e-3 * self.energy(derivative))
    verification = rtqmc.verify(model, OUTPUTS, samples=2)
    assert [name for name, holds in verdicts(verification).items() if not holds] == ["output", "gevrey", "ratio"]
    assert verification.predicted_rate is None


def test_reports_show_the_guaranteed_rate_only_where_the_theory_applies():
    result = rtqmc.estimate(paper_model(), OUTPUTS, points=4)
    assert (result["mean"].guaranteed_rate, result["u"].guaranteed_rate) == (pytest.approx(0.8), None)
    assert "guaranteed" in str(result)
    assert rtqmc.estimate(flow_model(), OUTPUTS, points=4)["mean"].guaranteed_rate is None


@pytest.mark.parametrize("lattice", ["cbc", "cbc-theory"])
def test_a_tailored_vector_agrees_with_the_default_one(lattice):
    model = paper_model(kind=rtqmc.Affine, divisions=3)
    tailored, default = (rtqmc.estimate(model, OUTPUTS, points=256, lattice=name) for name in (lattice, "default"))
    assert tailored.study["sampling"]["lattice"] != default.study["sampling"]["lattice"]
    assert abs(tailored["u"].mean - default["u"].mean) < 4 * np.hypot(tailored["u"].error, default["u"].error)
    assert tailored["u"].error < 5 * default["u"].error


def test_a_tailored_run_extends_past_the_size_that_was_built(tmp_path, monkeypatch):
    monkeypatch.setattr("rtqmc.theory.tailoring.BUILT_POINTS", 64)
    model, options = paper_model(divisions=2), {"lattice": "cbc", "shifts": 2}
    rtqmc.estimate(model, OUTPUTS, points=64, checkpoint=tmp_path / "sums", **options)
    extended = rtqmc.estimate(model, OUTPUTS, points=256, checkpoint=tmp_path / "sums", **options)
    assert extended.resumed_solves == 128
    assert extended["u"].mean == rtqmc.estimate(model, OUTPUTS, points=256, **options)["u"].mean
