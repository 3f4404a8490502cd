"""The mesh's and the truncation's errors of a posterior, which the observed values feel as well as the answers."""

import pytest
from conditioned import by_quadrature, flow_through, observed, scattered, with_heads

import rtqmc
from rtqmc import Observation, Outflow, Point

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rtqmc.RtqmcWarning")]

MODES = ["1.2 * cos(3 * x)", "sin(4 * x * y)"]
OUTPUTS = {"discharge": Outflow("outlet"), "head": Point("u", [0.62, 0.31], recover=True)}


@pytest.fixture(scope="module")
def exact():
    """Observations, and the posterior from a scheme of high order."""
    fine, _ = with_heads(flow_through(MODES, 16, scheme="conforming:2", source=2.0), scattered(4), 0.01, recover=True)
    return fine.problem.observations, by_quadrature(fine, OUTPUTS, 24)


@pytest.mark.parametrize("divisions", [4, 8])
def test_the_mesh_error_is_that_of_the_posterior(exact, divisions):
    model = observed(flow_through(MODES, divisions, source=2.0), exact[0])
    result = rtqmc.estimate(model, OUTPUTS, points=256, mesh_check=True, workers=1)
    for name, (mean, _) in exact[1].items():
        found, error = result[name], abs(result[name].mean - mean)
        assert found.half_width < error < 1.2 * found.mesh_error < 3 * error
        assert found.overall_interval[0] < mean < found.overall_interval[1]


def test_an_observed_flow_has_little_mesh_error():
    prior, outputs = flow_through(MODES, 3), {"discharge": Outflow("outlet")}
    model = observed(prior, {"gauge": Observation(Outflow("outlet"), 1.3, 1e-3)})
    before, after = (rtqmc.estimate(m, outputs, points=64, mesh_check=True)["discharge"] for m in (prior, model))
    assert after.mesh_error < before.mesh_error / 5


def test_compare_gives_each_scheme_its_own_posterior(exact):
    model = observed(flow_through(MODES, 4, source=2.0), exact[0])
    runs = rtqmc.compare(model, OUTPUTS, ["rt", "conforming"], points=128, workers=1).schemes
    for scheme, run in runs.items():
        mean, _ = by_quadrature(rtqmc.discretize(model.problem, scheme), OUTPUTS, 40)["discharge"]
        assert run.result["discharge"].mean == pytest.approx(mean, abs=2 * run.result["discharge"].half_width)


def test_adapt_refines_for_the_observations_too():
    """The prior's energy is exact on any mesh, but a precise head is not."""
    random = {"stage": {"distribution": "normal", "mean": 1, "std": 0.3}}
    mesh, ground = rtqmc.box_mesh([[0, 0], [1, 1]], 4), rtqmc.Lognormal(quantity="conductivity")
    prior = rtqmc.discretize(rtqmc.Problem(mesh, ground, source=1, dirichlet={"xmin": "stage"}, random=random))
    model = observed(prior, {"level": Observation(rtqmc.Average("u"), 1.5, 1e-3)})
    before, after = (rtqmc.adapt(m, {"spring": Outflow("xmin")}, workers=1).model for m in (prior, model))
    assert before.mesh.cell_count == 32 < after.mesh.cell_count
    assert rtqmc.best_fit(after).inputs["stage"] == pytest.approx(1.5 - 1 / 3, abs=1e-3)


def test_the_truncation_error_covers_what_more_modes_change():
    def prior(count):
        return flow_through(rtqmc.Sine(count, decay=0.7), 6)

    whole, _ = with_heads(prior(64), scattered(5), 0.01)
    model = observed(prior(16), whole.problem.observations)
    errors = rtqmc.budget(model, OUTPUTS, points=256, workers=1)
    more = rtqmc.budget(whole, OUTPUTS, points=256, workers=1)
    assert not errors.bounds
    for name in OUTPUTS:
        change = abs(more.result[name].mean - errors.result[name].mean)
        assert more.result[name].half_width < change < errors.outputs[name].truncation
        assert more.outputs[name].truncation < errors.outputs[name].truncation / 2
