"""Observations in Python, in study files and on the command line."""

import pickle

import numpy as np
import pytest

import rtqmc
from rtqmc import Average, InputError, Integral, Observation, Outflow, Point

MESH = rtqmc.builtin_mesh("flow-cell")
FIELD = rtqmc.Lognormal(rtqmc.Sine(count=3), quantity="conductivity")
TWO = [[0.3, 0.5], [0.7, 0.4]]


def problem_with(**observations):
    wells = {"W": {"at": [0.52, 0.31], "pumping": 0.1}}
    return rtqmc.Problem(MESH, FIELD, dirichlet={"inlet": 1, "outlet": 0}, wells=wells, observations=observations)


@pytest.mark.parametrize(
    "output",
    [
        Point("u", TWO[0]),
        Point("u", TWO, due_to="W"),
        Point("flux", TWO),
        Point("flux", TWO, direction=[1, 0]),
        Average("gradient"),
        Integral("u", "walls"),
        Outflow("outlet"),
    ],
    ids=repr,
)
def test_an_observation_takes_as_many_values_as_its_output_gives(output):
    value = output(rtqmc.discretize(problem_with()).solve())
    observation = problem_with(it=Observation(output, value, 0.1)).observations["it"]
    assert np.array_equal(observation.values, np.ravel(value))
    assert np.array_equal(observation.errors, np.full(np.size(value), 0.1))
    with pytest.raises(InputError, match=rf"observations.it: .* needs {np.size(value)} value"):
        problem_with(it=Observation(output, np.zeros(np.size(value) + 1), 0.1))


def test_labels_tell_the_values_apart():
    assert Observation(Outflow("outlet"), 1, 1).labels("flow") == ("flow",)
    assert Observation(Point("u", TWO), [1, 2], 1).labels("heads") == ("heads[0]", "heads[1]")
    named = Observation(Point("u", TWO * 2), [1, 2, 3, 4], 1, names=["A", "B", "A", ""])
    assert named.labels("heads") == ("A[0]", "B", "A[2]", "heads[3]")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((rtqmc.Energy(), 1, 1), "'energy' cannot be observed"),
        ((rtqmc.Square("u"), 1, 1), "'square' cannot be observed"),
        ((rtqmc.Field("u"), 1, 1), "'field' cannot be observed"),
        ((len, 1, 1), "cannot be observed"),
        ((Outflow("outlet", quantiles=[0.5]), 1, 1), "takes no quantiles"),
        ((Outflow("outlet"), 1, 0), "^error is 0"),
        ((Outflow("outlet"), 1, np.inf), "error is inf"),
        ((Outflow("outlet"), True, 1), "value is True"),
        ((Point("u", TWO), [1, np.nan], 1, ["A", "B"]), r"entry 2 of 2 \(B\): value is nan"),
        ((Point("u", TWO), [1, 2], [1, -1]), "entry 2 of 2: error is -1"),
        ((Point("u", TWO), [1, 2], [1, 1, 1]), "2 values and 3 errors"),
        ((Point("u", TWO), [1, 2], 1, ["A"]), "2 values and 1 name"),
        ((Point("u", [[0.5, 0.5], [3, 0.5]]), [1, 2], 1), "observations.it: entry 2 of 2: the point .* is outside"),
        ((Outflow("river"), 1, 1), "observations.it: .*'river'"),
        ((Point("u", TWO * 1001), np.zeros(2002), 1), "2,002 observed values. Give at most 2,000"),
    ],
)
def test_bad_observations_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        problem_with(it=Observation(*arguments))


def test_a_problem_keeps_its_observations_and_its_prior_has_none():
    problem = problem_with(heads=Observation(Point("u", TWO), [0.7, 0.3], 0.1))
    assert problem.prior.describe() == problem_with().describe()
    assert "observations" not in problem.prior.describe()
    assert problem.prior.pieces is problem.pieces
    assert list(problem.on(MESH.refined(1)).observations) == ["heads"]
    assert pickle.loads(pickle.dumps(problem)).describe() == problem.describe()
    for values, error in (([0.7, 0.31], 0.1), ([0.7, 0.3], 0.2)):
        assert problem_with(heads=Observation(Point("u", TWO), values, error)).describe() != problem.describe()
