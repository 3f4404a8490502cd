"""The mesh error that a run reports, against problems with known answers."""

import warnings

import numpy as np
import pytest
from known_answers import DISCHARGE, SCALE, judge, tuning, wave, well
from scipy import stats
from support import column, dam, flow_model

import rtqmc


def checked(model, output, other=None, **sampling):
    outputs = {"f": output} | ({} if other is None else {"other": other})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rtqmc.RtqmcWarning)
        return rtqmc.estimate(model, outputs, mesh_check=True, workers=1, **sampling)


@pytest.mark.slow
@pytest.mark.parametrize("cases", [tuning])
def test_it_never_flatters_and_is_seldom_far_off(cases):
    verdicts = {case.label: judge(case) for case in cases()}
    print(*(f"{label}: {verdict}" for label, verdict in verdicts.items()), sep="\n")
    ratios, holds, are_clear = np.array(list(verdicts.values())).T
    assert (len(ratios) >= 20, are_clear.all(), ratios.min() >= 0.5) == (True, True, True)
    assert np.mean(ratios <= 3) >= 0.8
    assert holds.mean() >= 0.93


def test_quantiles_move_with_the_mesh_and_a_large_error_draws_one_sentence():
    problem, exact = dam(2, SCALE)
    outputs = {"q": rtqmc.Outflow("tail", quantiles=[0.05, 0.95]), "e": rtqmc.Energy(relative_tolerance=0.01)}
    with pytest.warns(
        rtqmc.RtqmcWarning, match=r"exceeds the tolerance for 'e' .*dwarfs the interval of 'q' .*adapt"
    ) as said:
        found = rtqmc.estimate(rtqmc.discretize(problem), outputs, mesh_check=True)["q"]
    assert len(said) == 1
    shortfall = exact - found.mean / np.exp(0.5)
    for quantile in found.quantiles:
        assert quantile.mesh_error == pytest.approx(shortfall * stats.lognorm(1).ppf(quantile.level), rel=0.25)


@pytest.mark.parametrize("of", ["u", "gradient"])
def test_a_fields_error_is_in_its_norm(of):
    model = rtqmc.discretize(wave(6), quadrature=5)
    solution = model.solve()
    x, y = 2 * solution.quadrature_points
    exact = np.exp(x) * (np.cos(y) if of == "u" else 2 * np.array([np.cos(y), -np.sin(y)]))
    error = np.sqrt(np.sum(solution.quadrature_weights * (solution.values(of) - exact) ** 2))
    assert checked(model, rtqmc.Field(of))["f"].mesh_error == pytest.approx(error, rel=0.25)


def test_an_exact_mesh_has_none_and_draws_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert rtqmc.estimate(column(3), {"q": DISCHARGE}, points=16, mesh_check=True)["q"].mesh_error == 0


@pytest.mark.parametrize(
    ("output", "reason"),
    [(lambda s: s.u, "shape depends on the mesh"), (lambda s: s.u @ np.ones(32), "a finer mesh failed")],
)
def test_an_output_that_suits_one_mesh_says_so_and_spares_the_others(output, reason):
    result = checked(flow_model(), output, DISCHARGE, points=4)
    assert (result["f"].mesh_error, reason in repr(result)) == (None, True)
    assert np.isinf(result["f"].overall_interval).all()
    assert result["other"].mesh_error > 0


@pytest.mark.parametrize(
    ("make", "output", "reason", "open_end"),
    [
        (lambda: well(2), rtqmc.Point("u", [0, 0]), "cell of a well", 0),
        (lambda: well(2), rtqmc.Energy(), "without limit", 1),
        (lambda: dam(2)[0], lambda s: np.abs(s.gradient).max(axis=(1, 2)), "convergence has not set in", 1),
    ],
)
def test_what_has_no_limit_is_at_least_so_far_off(make, output, reason, open_end, tmp_path):
    result = checked(rtqmc.discretize(make()), output)
    said = " ".join(result.mesh_notes)
    assert (result["f"].mesh_error > 0, "at least" in said, reason in said) == (True, True, True)
    assert [end is None for end in result["f"].to_dict()["overall_interval"]] == [open_end == 0, open_end == 1]
    result.save(tmp_path / "result.json")
    assert rtqmc.load_result(tmp_path)["f"].overall_interval == result["f"].overall_interval


@pytest.mark.slow
@pytest.mark.usefixtures("blank_pictures")
def test_the_command_checks_by_default_and_no_other_bit_changes(study, command):
    on = command("run", study, "--out", "out", "--json").json["outputs"]["discharge"]
    assert rtqmc.load_result("out")["discharge"].mesh_error == on["mesh_error"] > 0
    off = command("run", study, "--out", "out", "--json", "--set", "sampling.mesh_check=false").json
    assert off["outputs"]["discharge"] | {key: on[key] for key in ("mesh_error", "overall_interval")} == on
    assert (off["outputs"]["discharge"]["mesh_error"], "overall_interval" in off["outputs"]["discharge"]) == (
        None,
        False,
    )
    assert rtqmc.read_study(study).run()["discharge"].to_dict() == on
    levels = command("run", study, "--json", "--set", "sampling.levels=2").json["outputs"]["discharge"]
    assert levels["mesh_error"] == levels["bias"]
