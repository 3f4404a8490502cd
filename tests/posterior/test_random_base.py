"""Boreholes inform the random inputs of a `base`. The closed form is the normal law of all logarithms together."""

import numpy as np
import pytest
from conditioned import misfits, observed
from scipy.linalg import block_diag

import rtqmc
from rtqmc import Field, Observation, Outflow, Point

X = np.array([[0.1, 0.2], [0.3, 0.8], [0.42, 0.45], [0.6, 0.15], [0.8, 0.7], [0.93, 0.4]])
VALUES = np.array([3.0, 6.0, 2.0, 0.9, 0.4, 1.1])
VARIANCE, LENGTH = 0.5, 0.3
PRIORS = {"sand": (2.0, 0.8), "clay": (0.5, 0.6)}  # each input's median and sigma
STATED = "for the random inputs as they are stated"


def aquifer(folder, count=None, error=0.0, nugget=0.0, bases=1, fields=1, quantity="conductivity"):
    """With two `bases` or `fields`, the west is sand and the east is clay."""
    (file := folder / "wells.csv").write_text("x,y,value\n" + "".join(f"{x},{y},{v}\n" for x, y, v in np.c_[X, VALUES]))
    mesh = rtqmc.box_mesh([[0, 0], [1, 1]], [6, 6]).with_regions({"west": "x < 0.5", "east": "x > 0.5"})
    modes = rtqmc.Matern(count=count, variance=VARIANCE, length=LENGTH, smoothness=2.5, nugget=nugget)
    field = rtqmc.Lognormal(
        modes if fields == 1 else {"west": modes, "east": modes},
        quantity=quantity,
        base="sand" if bases == 1 else {"west": "sand", "east": "clay"},
        measurements=rtqmc.Measurements(file, error=error),
    )
    random = {k: {"distribution": "lognormal", "median": m, "sigma": s} for k, (m, s) in list(PRIORS.items())[:bases]}
    return rtqmc.discretize(rtqmc.Problem(mesh, field, dirichlet={"xmin": 1, "xmax": 0}, random=random))


def closed_form(mesh, error=0.0, nugget=0.0, bases=1, fields=1, **_):
    """The posterior means and variances of the inputs' logarithms, and of the cells' mean logarithms."""
    corners = mesh.vertices[:, mesh.fem.t]
    x = np.vstack([X, ((corners + mesh.centres[:, None]) / 2).T.reshape(-1, 2)])  # a rule of degree 2 on each cell
    is_east, (medians, sigmas) = x[:, 0] > 0.5, np.transpose(list(PRIORS.values())[:bases])
    design = np.eye(bases)[is_east * (bases - 1)]
    t = np.sqrt(5) * np.linalg.norm(x[:, None] - x, axis=2) / LENGTH
    of_field = VARIANCE * (1 + t + t**2 / 3) * np.exp(-t) * ((is_east[:, None] == is_east) | (fields == 1))
    prior, covariance = np.concatenate([np.log(medians), np.zeros(len(x))]), block_diag(np.diag(sigmas**2), of_field)
    logarithms = np.hstack([design, np.eye(len(x))])
    seen, cells = logarithms[: len(X)], logarithms[len(X) :].reshape(mesh.cell_count, 3, -1).mean(axis=1)
    gain = np.linalg.solve(seen @ covariance @ seen.T + (error**2 + nugget) * np.eye(len(X)), seen @ covariance).T
    mean, covariance = prior + gain @ (np.log(VALUES) - seen @ prior), covariance - gain @ seen @ covariance
    return (mean[:bases], np.diag(covariance)[:bases]), (cells @ mean, np.diag(cells @ covariance @ cells.T))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "keys"),
    [
        *((60, keys) for keys in ({}, {"error": 0.4}, {"nugget": 0.3}, {"bases": 2}, {"quantity": "resistivity"})),
        *((count, {"bases": 2, "fields": 2, "error": 0.2, "nugget": 0.1}) for count in (60, None)),
        (60, {"fields": 2}),
        (None, {}),
    ],
    ids=str,
)
def test_the_base_and_the_field_are_those_of_bayesian_kriging(tmp_path, count, keys):
    model = aquifer(tmp_path, count, **keys)
    result = rtqmc.estimate(model, {"K": Field("conductivity", variance=True)}, points=256, workers=1)
    of_inputs, (means, variances) = closed_form(model.mesh, **keys)
    for found, mean, variance in zip(result.posterior.inputs.values(), *of_inputs, strict=True):
        assert found.mean == pytest.approx(np.exp(mean + variance / 2), rel=0.003)
        assert found.std == pytest.approx(found.mean * np.sqrt(np.expm1(variance)), rel=0.02)
        assert found.interval == pytest.approx(np.exp(mean + np.sqrt(variance) * np.array([-1.96, 1.96])), rel=0.02)
    sign = -1 if "quantity" in keys else 1
    assert np.abs(sign * np.log(result["K"].mean) - means).max() < 0.01
    assert np.abs(result["K"].variance - variances).max() < 0.03
    assert result.posterior.effective_share == pytest.approx(1)  # the posterior is normal


@pytest.mark.slow
@pytest.mark.parametrize("count", [12, None])
def test_boreholes_together_with_heads_and_a_flow(tmp_path, count):
    """The second route weighs the prior's samples, by the boreholes' normal density and the observations'."""
    seen = {"heads": Observation(Point("u", [[0.35, 0.55], [0.7, 0.3]]), [0.8, 0.55], 0.08)}
    seen["spring"] = Observation(Outflow("xmax"), 1.6, 0.4)
    model = observed(aquifer(tmp_path, count, error=0.2), seen)
    outputs, generator = {"head": Point("u", [0.55, 0.7]), "flow": Outflow("xmax")}, np.random.default_rng(0)
    ((mean,), (variance,)), _ = closed_form(model.mesh, error=0.2)
    (median, sigma), parts = PRIORS["sand"], []
    for _ in range(16):
        y = generator.standard_normal((1024, model.dimension))
        sand = np.exp(mean + np.sqrt(variance) * y[:, 0])
        y[:, 0] = np.log(sand / median) / sigma
        solutions = model.solve(y)
        values = [sand, *(output(solutions) for output in outputs.values())]
        parts.append(np.average(values, axis=1, weights=np.exp(-misfits(model, solutions) / 2)))
    result = rtqmc.estimate(model, outputs, points=256, workers=1)
    found = [result.posterior.inputs["sand"].mean, result["head"].mean, result["flow"].mean]
    assert (np.abs(found - np.mean(parts, axis=0)) < np.std(parts, axis=0)).all()  # four standard errors
    assert [fit.name for fit in result.posterior.fit] == ["heads[0]", "heads[1]", "spring"]


def test_every_sample_passes_through_the_wells_whatever_its_base(tmp_path):
    model, y = aquifer(tmp_path, 60), np.zeros((2, 61))
    y[:, 0] = -2, 2
    solutions = model.solve(y)
    ratios = Point("flux", X, direction=[1, 0])(solutions) / Point("gradient", X, direction=[1, 0])(solutions)
    assert np.allclose(-ratios, VALUES, rtol=1e-3)


def test_the_prior_keeps_the_boreholes_and_what_leaves_them_out_says_so(tmp_path):
    model, outputs = aquifer(tmp_path, 12), {"flow": Outflow("xmax")}
    both = observed(model, {"spring": Observation(Outflow("xmax"), 1.6, 0.4)})
    assert both.problem.prior.has_posterior
    shares = rtqmc.sensitivity(model, outputs, points=4, workers=1)
    assert shares.next_head is None
    for notes in (shares.notes, rtqmc.verify(model, samples=1, order=1).notes):
        assert [STATED in note for note in notes] == [True]
    assert [STATED in note for note in rtqmc.verify(both, samples=1, order=1).notes] == [False, True]


@pytest.mark.usefixtures("blank_pictures")
def test_with_no_observations_the_summary_and_the_report_speak_of_boreholes(tmp_path):
    result = rtqmc.estimate(aquifer(tmp_path, 12), {"flow": Outflow("xmax")}, points=8, workers=1)
    rtqmc.write_report(tmp_path / "report.html", result)
    for text in (" ".join(str(result).split()), (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert "Random inputs, given the boreholes" in text
        assert "conditioned on the boreholes" in text
        assert "fits the observations" not in text
