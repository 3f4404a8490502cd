"""The triangular and the loguniform distribution, against SciPy's."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtri

import rtqmc
from rtqmc.fields.inputs import RandomInput

CASES = [
    ({"distribution": "triangular", "low": 1.0, "mode": 2.0, "high": 5.0}, stats.triang(0.25, 1, 4)),
    ({"distribution": "triangular", "low": -1.0, "mode": -1.0, "high": 3.0}, stats.triang(0, -1, 4)),
    ({"distribution": "triangular", "low": -1.0, "mode": 3.0, "high": 3.0}, stats.triang(1, -1, 4)),
    ({"distribution": "loguniform", "low": 0.1, "high": 10.0}, stats.loguniform(0.1, 10)),
]


@pytest.mark.parametrize(("table", "reference"), CASES)
def test_their_quantiles(table, reference):
    variable, levels = RandomInput.of(table), np.linspace(0, 1, 41)
    assert variable.values(levels - 0.5, "uniform") == pytest.approx(reference.ppf(levels))
    assert variable.values(ndtri(levels), "normal") == pytest.approx(reference.ppf(levels))
    assert variable.describe() == table


@pytest.mark.slow
@pytest.mark.parametrize("kind", [rtqmc.Lognormal, rtqmc.Affine])
@pytest.mark.parametrize(("table", "reference"), CASES[::3])
def test_their_posteriors_follow_bayes_rule(table, reference, kind, tmp_path, blank_pictures):
    gauge = rtqmc.Point("u", [0.5])
    problem = rtqmc.Problem(
        rtqmc.builtin_mesh("interval"),
        kind(quantity="conductivity", base=1.0),
        dirichlet={"inlet": "stage", "outlet": "stage"},
        random={"stage": table},
        observations={"gauge": rtqmc.Observation(gauge, 2.5, 0.6)},
    )
    result = rtqmc.estimate(rtqmc.discretize(problem), {"head": gauge}, points=128, workers=1)
    x = reference.ppf((np.arange(10_000) + 0.5) / 10_000)
    expected = np.average(x, weights=stats.norm.pdf(x, 2.5, 0.6))
    assert abs(result["head"].mean - expected) < 0.01 * result["head"].variance ** 0.5
    rtqmc.write_report(tmp_path / "report.html", result)
    assert "Each random input before" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"distribution": "triangular", "low": 1, "mode": 6, "high": 5}, "mode is 6"),
        ({"distribution": "triangular", "low": 1, "mode": 1, "high": 1}, "high is 1"),
        ({"distribution": "triangular", "low": 1, "high": 5}, "'mode' is missing"),
        ({"distribution": "loguniform", "low": -4, "high": -2}, "low is -4"),
        ({"distribution": "loguniform", "low": 2, "high": 1}, "high is 1"),
    ],
)
def test_what_is_refused(table, cause):
    with pytest.raises(rtqmc.InputError, match=cause):
        RandomInput.of(table)
