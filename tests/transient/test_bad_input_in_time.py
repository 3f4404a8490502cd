"""Input to a problem in time that is refused or warned of."""

import numpy as np
import pytest

import rtqmc
from rtqmc import InputError, RtqmcWarning

SAND = rtqmc.Lognormal(quantity="conductivity")
TIME = {"times": [30], "initial": 5.0}
WATER_TABLE = {"aquifer": {"bottom": 2.0, "water_table": True}, "specific_yield": 0.2, "storage": None}


def problem(**keys):
    keys = {"dirichlet": {"inlet": 5.0}, "storage": 0.1, "time": TIME} | keys
    return rtqmc.Problem(rtqmc.builtin_mesh("interval"), SAND, **keys)


def steps(*values, first=0, **keys):
    return {"times": list(range(first, first + len(values))), "values": list(values)} | keys


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"storage": None}, "needs storage"),
        (WATER_TABLE | {"specific_yield": None}, "needs a specific_yield"),
        ({"time": None, "storage": None, "source": steps(1, 0)}, r"source is a schedule, .* no \[time\]"),
        ({"time": TIME | {"initial": "steady"}, "source": steps(1)}, "nothing changes after that"),
        ({"time": {"times": [1]}}, "how the run starts"),
        ({"source": {"times": [1, 0], "values": [1, 2]}}, "source: times are out of order"),
        ({"source": {"times": [0, 1], "values": [1]}}, "one for each time"),
        ({"source": {"time": [0, 1], "values": [1, 2]}}, "unknown key 'time'. Did you mean 'times'"),
        ({"source": {"times": [0, 1], "rates": [1, 2]}}, "unknown key 'rates'. Did you mean 'values'"),
        ({"source": {"file": "a.csv", "times": "Day", "value": "R"}}, "unknown key 'times'. Did you mean 'time'"),
        ({"source": {"file": "a.csv", "value": "R"}}, "'time' is missing"),
        ({"robin": {"outlet": {"conductance": steps(1, 2), "head": 1}}}, "conductance cannot change in time"),
        ({"storage": steps(1, 2)}, "storage cannot change in time"),
        ({"Ss": 1e-5}, "Give storage .* multiply by the thickness"),
        ({"sy": 0.2}, r"Give specific_yield under \[problem\]"),
        ({"time": TIME | {"storativity": 0.2}}, r"time: .* Give storage under \[problem\]"),
        ({"aquifer": {"bottom": 0, "specific_yield": 0.2}}, r"aquifer: .* Give specific_yield under \[problem\]"),
        ({"initial": 3.0}, r"Give initial under \[time\]"),
        (WATER_TABLE | {"dirichlet": {"inlet": steps(5, 4, 1, 5)}}, "1 below the aquifer's bottom from time 2 on"),
        (WATER_TABLE | {"dirichlet": {"inlet": steps(5, "x + 1")}}, "below the aquifer's bottom from time 1 on"),
        ({"evaporation": {"rate": steps(1, 2, -3), "surface": 6, "depth": 1}}, "rate is -3 from time 2 on"),
        ({"evaporation": {"rate": steps(0, 2, scale=-1), "surface": 6, "depth": 1}}, "rate is -2 from time 1 on"),
        (
            {"robin": {"outlet": {"conductance": 1, "head": steps(5, 3), "bottom": 4}}},
            "robin.outlet.head is 1 below its bottom .* from time 1 on",
        ),
    ],
)
def test_bad_input_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        problem(**keys)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (WATER_TABLE | {"time": TIME | {"initial": 0.0}}, "time.initial is mostly below"),
        (WATER_TABLE | {"robin": {"outlet": {"conductance": 1, "head": steps(5, 0)}}}, "mostly below .* time 1 on"),
        ({"source": steps(1, 0, first=43831)}, "source begins at time 43831, after the last"),
        ({"source": steps(*range(20))}, "source ends at time 19, so its last value holds"),
        ({"source": steps(*range(20), first=11)}, "its first value holds until then"),
        ({"source": steps(*range(31)), "time": TIME | {"initial": "steady"}}, "value 0 of source, whose mean is 15"),
        ({"source": steps(1, 0, first=40), "time": TIME | {"initial": "steady"}}, "nothing changes until time 41"),
        ({"source": steps(0, 1, scale="exp(-((x - 0.5) / 0.002)**2)")}, "does not resolve the source"),
    ],
)
def test_doubtful_input_is_warned_of(keys, words):
    with pytest.warns(RtqmcWarning, match=words):
        rtqmc.discretize(problem(**keys))


def test_a_key_in_the_wrong_section_of_a_study_is_named(tmp_path):
    (path := tmp_path / "study.toml").write_text('mesh.builtin = "square"\ncoefficient.quantity = "conductivity"')
    for key in ("storage", "coefficient.storage", "problem.specific_storage"):
        with pytest.raises(InputError, match=r"Give storage under \[problem\]"):
            rtqmc.read_study(path, {key: 0.1})
    with pytest.raises(InputError, match=r"Give times under \[time\]"):
        rtqmc.read_study(path, {"problem.times": [1]})


def test_storage_is_the_storativity_of_an_aquifer_of_any_thickness():
    aquifer = {"bottom": -20.0, "top": 0.0}
    solution = rtqmc.discretize(problem(dirichlet={}, source=0.01, aquifer=aquifer)).solve()
    assert rtqmc.Average("u")(solution) == pytest.approx([5 + 30 * 0.01 / 0.1])


def test_the_typical_thickness_is_that_of_later_heads_too():
    dry_at_first = WATER_TABLE | {"dirichlet": {"inlet": steps(2, 18)}, "time": TIME | {"initial": 2.0}}
    assert np.isclose(problem(**dry_at_first).aquifer.typical, 16)
