"""Retardation, a limit on the time, starts in regions and at lists of points, and any well as an end."""

import numpy as np
import pytest

import rtqmc
from rtqmc import InputError, TravelTime

pytestmark = pytest.mark.filterwarnings("ignore:.*of the particles of")
WELLS = {"A": {"at": [30, 20], "pumping": 3.0}, "B": {"at": [70, 30], "pumping": 3.0}}


def model_of(cell="triangle", dim=2, **conditions):
    """By default water moves along x at 0.4 a day, if the porosity is 0.25."""
    mesh = rtqmc.box_mesh([[0] * dim, [100, 50, 10][:dim]], [10, 5, 2][:dim], cell)
    mesh = mesh.with_regions({"dump": "x > 20 and x < 40"})
    field = rtqmc.Lognormal(quantity="conductivity", base=10.0)
    return rtqmc.discretize(rtqmc.Problem(mesh, field, **{"dirichlet": {"xmin": 1, "xmax": 0}} | conditions))


def timed(start=None, **keys):
    return TravelTime(start, 0.25, thickness=1.0, **keys)


def estimate_of(model, output):
    found = rtqmc.estimate(model, {"time": output}, workers=1)["time"]
    return found.mean, {end.name: end.value for end in found.ends}


def test_retardation_slows_by_region():
    solution = model_of().solve()
    assert timed([10, 12], retardation=3.0)(solution) == pytest.approx(675)
    assert timed([10, 12], retardation="where(x > 20 and x < 40, 5, 1)")(solution) == pytest.approx(175 + 250)


@pytest.mark.parametrize(
    ("cell", "dim"), [("triangle", 2), ("quadrilateral", 2), ("tetrahedron", 3), ("hexahedron", 3)]
)
def test_particles_fill_a_region_evenly(cell, dim):
    paths = timed("dump", particles=1000).paths(model_of(cell, dim).solve())
    times = np.sort([path.times[-1] for path in paths])
    assert times == pytest.approx(np.linspace(150, 200, 1000), abs=1.5)


def test_a_list_of_points_gives_the_mean_of_those_that_arrive():
    model, starts = model_of(), [[20, 12], [60, 33], [95, 7]]
    assert estimate_of(model, timed(starts=starts))[0] == pytest.approx((200 + 100 + 12.5) / 3)
    mean, ends = estimate_of(model, timed(starts=starts, max_time=101))
    assert mean == pytest.approx((100 + 12.5) / 2)
    assert ends == pytest.approx({"xmax": 2 / 3, "max_time": 1 / 3})


def test_max_time_counts_the_time_in_a_well():
    solution = model_of(wells=WELLS).solve()
    time = timed([12, 21], to="A")(solution)
    assert timed([12, 21], to="A", max_time=1.001 * time)(solution) == time
    assert timed([12, 21], to="A", max_time=0.999 * time)(solution) == np.inf


def test_max_time_stops_evaporation_too():
    """It takes 1% of the water a day, wherever that is."""
    model = model_of(source=-0.0025, dirichlet={"xmin": 0})
    mean, ends = estimate_of(model, timed([20, 12], max_time=130))
    assert ends == pytest.approx({"source": 1 - np.exp(-1.3), "max_time": np.exp(-1.3)})
    assert mean == pytest.approx(100 - 130 / np.expm1(1.3))


@pytest.mark.filterwarnings("ignore:.*takes only")
def test_any_well_is_all_of_them():
    model = model_of(wells=WELLS)
    mean, ends = estimate_of(model, timed("xmin", to="any well"))
    assert (mean, ends) == estimate_of(model, timed("xmin", to=["A", "B"]))
    assert min(ends["A"], ends["B"]) > 0


def test_a_start_on_a_divide_is_found_in_a_list():
    model = model_of("quadrilateral", source=0.01, dirichlet={"xmin": 0, "xmax": 0})
    with pytest.warns(rtqmc.RtqmcWarning, match=r"\(50, 12\) lies on a divide"):
        timed(starts=[[23, 12], [50, 12]])(model.solve())


def test_the_words_name_the_destination():
    assert timed([1, 2], to=["any well", "Aue"]).in_words().endswith("from (1, 2) to any well or “Aue”")
    assert timed("A", backward=True).in_words().endswith("to reach “A” from wherever it enters the aquifer")


def test_new_keys_are_described_only_if_given():
    assert not {"retardation", "max_time", "starts"} & set(timed([1, 2]).describe())
    assert {"retardation", "max_time", "starts"} <= set(timed(starts=[[1, 2]], retardation=2, max_time=3).describe())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "exactly one of start"),
        ({"start": [1, 2], "starts": [[1, 2]]}, "exactly one of start"),
        ({"starts": [1, 2]}, "list of 1 to"),
        ({"starts": [[1, 2], [500, 2]]}, "outside"),
        ({"starts": [[1, 2], [30, 20]]}, "very point of the well 'A'"),
        ({"starts": [[1, 2], [3, 4]], "particles": 9}, "Leave particles out"),
        ({"start": [1, 2], "max_time": 0}, "max_time"),
        ({"start": [1, 2], "retardation": 0.3}, "retardation is 0.3"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        timed(**keys)(model_of(wells=WELLS).solve())


def test_any_well_needs_a_well():
    with pytest.raises(InputError, match="has no well"):
        timed([1, 2], to="any well")(model_of().solve())
