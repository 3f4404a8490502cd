"""Travel times against closed forms, the pore volume, and an ODE solver."""

import json
import warnings
from functools import cache

import meshio
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import CELLS, DISTINCT_ON_TRIANGLES, box_mesh, fixed, flow_model, is_conservative, samples, site_model

import rtqmc
from rtqmc import TravelTime
from rtqmc.mesh import locate, reference_coordinates

SAND = rtqmc.Lognormal(quantity="conductivity")


def solved(mesh, coefficient=SAND, scheme="rt", **data):
    return rtqmc.discretize(rtqmc.Problem(mesh, coefficient, **data), scheme).solve()


def ends_of(model, output, **sampling):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rtqmc.RtqmcWarning)
        return {end.name: end.value for end in rtqmc.estimate(model, {"t": output}, **sampling)["t"].ends}


@pytest.mark.parametrize("cell", CELLS)
def test_uniform_flow_forwards_and_backwards(cell):
    mesh = box_mesh(cell, 4, 0.0 if cell == "hexahedron" else 0.2)
    solution = solved(mesh, fixed(2.0), dirichlet={"inlet": 1, "outlet": 0})
    inside, vertex, corner = [0.3, 0.37, 0.81], [0.25, 0.5, 0.5], [0.0, 0.0, 0.0]
    for start in np.array([inside, vertex, corner])[:, : mesh.dim].tolist():
        assert TravelTime(start, 0.3)(solution) == pytest.approx(0.3 * (1 - start[0]) / 2, rel=1e-8), start
        assert TravelTime(start, 0.3, backward=True)(solution) == pytest.approx(0.3 * start[0] / 2, abs=1e-9), start


@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "hexahedron"])
def test_recharge_speeds_water_up_exponentially(cell):
    mesh = box_mesh(cell, 3)
    solution = solved(mesh, source=0.5, dirichlet={"outlet": 0})
    start = [0.1, 0.4, 0.6][: mesh.dim]
    assert TravelTime(start, 0.2)(solution) == pytest.approx(0.2 / 0.5 * np.log(10), rel=1e-10)
    assert TravelTime(start, 0.2, backward=True)(solution) == pytest.approx(0.2 / 0.5)  # the mean age of recharge


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_layers_along_and_across_the_flow(cell):
    mesh = box_mesh(cell, 4).with_regions({"low": "y < 0.25", "high": "y > 0.25", "west": "x < 0.5", "east": "x > 0.5"})
    flow, start = {"inlet": 1, "outlet": 0}, [0.0, 0.1, 0.3][: mesh.dim]
    along = solved(mesh, fixed({"low": 10.0, "high": 1.0}), dirichlet=flow)
    pores = {"low": 0.3, "high": 0.1}
    assert TravelTime(start, pores)(along) == pytest.approx(0.03, rel=1e-9)
    mean = (0.25 * 0.3 + 0.75 * 0.1) / (0.25 * 10 + 0.75)
    assert TravelTime("inlet", pores, particles=37)(along) == pytest.approx(mean, rel=1e-9)
    across = solved(mesh, fixed({"west": 1.0, "east": 0.25}), dirichlet=flow)
    for particles in (1, 3):
        output = TravelTime("inlet", {"west": 0.2, "east": 0.4}, particles=particles)
        assert output(across) == pytest.approx(0.3 * 2.5, rel=1e-9)


def disc(rings):
    import skfem

    return rtqmc.as_mesh(skfem.MeshTri.init_circle(rings).scaled(100.0))


def test_the_radial_well():
    exact, errors = np.pi * 60**2 * 0.25 * 20 / 500, []
    starts = 60 * np.array([np.cos(angles := np.linspace(0.1, 6, 9)), np.sin(angles)]).T
    for rings in (3, 5):
        solution = solved(disc(rings), dirichlet=0, wells={"w": {"at": [0, 0], "pumping": 500}})
        times = [TravelTime(start, 0.25, thickness=20, to="w")(solution) for start in starts]
        errors.append(np.abs(np.array(times) / exact - 1).mean())
    assert errors[1] < min(0.01, errors[0] / 3)
    pore_volume = solution.mesh.measure * 0.25 * 20
    for start in ("w", [0, 0]):
        back = TravelTime(start, 0.25, thickness=20, backward=True, particles=600)
        assert back(solution) == pytest.approx(pore_volume / 500, rel=1e-3)


@pytest.mark.parametrize(
    ("cell", "scheme"),
    [(cell, "rt") for cell in CELLS]
    + [("triangle", s) for s in DISTINCT_ON_TRIANGLES if is_conservative(s) and s != "rt:0"],
)
def test_the_mean_time_is_the_pore_volume_over_the_discharge(cell, scheme):
    model = flow_model(scheme, box_mesh(cell, 4, 0.15))
    solutions = model.solve(samples(model, 3))
    times = TravelTime("inlet", "0.2 + 0.1 * x", particles=4000)(solutions)
    np.testing.assert_allclose(times, 0.25 / rtqmc.Outflow("outlet")(solutions), rtol=2e-3)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_a_path_is_that_of_an_ode_solver(cell):
    model = flow_model("rt", box_mesh(cell, 3, 0.2), source="0.5 * y")
    solution, mesh = model.solve(samples(model, 1)[0]), model.mesh
    basis, vector = solution.to_skfem("flux")
    cells = np.array([0])

    def velocity(_, x):
        inside = np.clip(x, 1e-12, 1 - 1e-12)[:, None]
        X = reference_coordinates(mesh, cells, inside[:, :, None])
        if X.min() < 0 or (X.max() if cell == "quadrilateral" else X.sum()) > 1:  # it has left the last cell
            cells[:] = locate(mesh, inside)
            X = reference_coordinates(mesh, cells, inside[:, :, None])
        values = [np.ravel(basis.elem.gbasis(basis.mapping, X, i, cells)[0]) for i in range(basis.Nbfun)]
        return vector[basis.element_dofs[:, cells[0]]] @ values / 0.3

    (path,) = TravelTime([0.1, 0.43, 0.58][: mesh.dim], 0.3).paths(solution)
    other = solve_ivp(velocity, path.times[[0, -1]], path.points[:, 0], "RK23", path.times, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(path.points, other.y, atol=3e-4)
    assert (path.end, path.points[0, -1]) == ("outlet", pytest.approx(1.0))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_backwards_leads_to_the_start(cell):
    model = flow_model("rt", box_mesh(cell, 4, 0.2))
    solution = model.solve(samples(model, 1)[0])
    (there,) = TravelTime([0.0, 0.43, 0.58][: model.mesh.dim], 0.3).paths(solution)
    (back,) = TravelTime(there.points[:, -1], 0.3, backward=True).paths(solution)
    np.testing.assert_allclose(back.points[:, -1], there.points[:, 0], atol=1e-8)
    assert back.times[-1] == pytest.approx(there.times[-1], rel=1e-8)


@pytest.fixture(scope="module")
def divide():
    """Rain between two heads, the left one random: the divide lies at x = ½ − stage."""
    stage = {"stage": {"distribution": "uniform", "low": -0.4, "high": 0.4}}
    problem = rtqmc.Problem(
        rtqmc.box_mesh([[0], [1]], [5]), SAND, source=1, dirichlet={"xmin": "stage", "xmax": 0}, random=stage
    )
    return rtqmc.discretize(problem)


@pytest.mark.slow
def test_ends_have_their_probabilities_and_the_mean_is_of_those_that_arrive(divide):
    output = TravelTime([0.7], 0.2, to="xmax", quantiles=[0.375, 0.9], below=[0.2 * np.log(2)], above=[1e9])
    with pytest.warns(rtqmc.RtqmcWarning, match="25% of the particles of 't' stagnate or end elsewhere"):
        result = rtqmc.estimate(divide, {"t": output}, points=4096)
    found, (right, left) = result["t"], result["t"].ends
    assert (right.name, left.name, left.kind) == ("xmax", "xmin", "boundary")
    assert left.interval[0] < 0.25 < left.interval[1] < 0.251
    # With the divide at d, uniform from 0.1 to 0.7 if the particle arrives, the time is 0.2 ln((1 − d) / (0.7 − d)).
    mean = 0.2 * (0.9 * np.log(0.9) - 0.3 * np.log(0.3) - 0.6 * np.log(0.6)) / 0.6
    assert abs(found.mean - mean) < 1.5 * found.half_width < 1e-3
    assert found.quantiles[0].value == pytest.approx(0.2 * np.log(2), rel=1e-3)
    assert found.quantiles[1].interval == (np.inf, np.inf)
    assert [p.value for p in found.probabilities] == pytest.approx([0.25, 0.375], abs=1e-3)
    assert "over the 75% of the samples" in repr(result)


def test_a_particle_that_never_arrives_has_no_mean_and_the_result_still_saves(divide, tmp_path):
    with pytest.warns(rtqmc.RtqmcWarning, match="100% of the particles of 't' stagnate"):
        result = rtqmc.estimate(divide, {"t": TravelTime([0.95], 0.2, to="xmin", quantiles=0.5)}, points=16)
    result.save(tmp_path / "r.json")
    assert json.loads((tmp_path / "r.json").read_text())["outputs"]["t"]["mean"] is None
    loaded = rtqmc.load_result(tmp_path / "r.json")
    assert (loaded["t"].mean, loaded["t"].ends[0].name) == (np.inf, "xmax")
    assert (loaded["t"].quantiles, repr(loaded)) == (result["t"].quantiles, repr(result))


def test_still_water_and_a_vortex_end_the_tracking():
    mesh = box_mesh("triangle", 4)
    still = solved(mesh, dirichlet={"inlet": 3, "outlet": 3})
    assert TravelTime([0.4, 0.3], 0.2)(still) == TravelTime("inlet", 0.2)(still) == np.inf
    # No Darcy flow circles, so the fluxes of a stream function stand in for one.
    fem, batch = mesh.fem, rtqmc.model.solution.batch_of(still)
    stream, (tail, head) = np.prod(np.sin(np.pi * fem.p), axis=0), fem.facets
    along, outward = fem.p[:, head] - fem.p[:, tail], fem.p[:, tail] - mesh.centres[:, fem.f2t[0]]
    sides = np.sign(along[1] * outward[0] - along[0] * outward[1])
    batch.solved_flows["facet flux"] = (sides * (stream[head] - stream[tail]))[:, None]
    (path,) = TravelTime([0.4, 0.3], 0.2).paths(still)
    assert path.end == "stagnant"
    assert 50 < len(path.times) < 1000


@pytest.mark.parametrize(
    ("stage", "keys", "end"),
    [
        (-1.0, {}, "river"),
        (0.1, {}, "river"),
        (0.4, {}, "xmax"),
        (0.4, {"to": "river"}, "river"),
        (0.4, {"weak_sinks": "stop"}, "river"),
        (0.1, {"weak_sinks": "pass"}, "xmax"),
        (0.6, {"weak_sinks": "stop"}, "xmax"),
        (0.6, {"to": "fence"}, "fence"),
    ],
)
def test_a_river_ends_a_particle_by_the_share_that_it_takes(stage, keys, end):
    mesh = rtqmc.box_mesh([[0, 0], [1, 1]], [4, 2]).with_lines({"river": "x == 0.5", "fence": "x == 0.75"})
    solution = solved(mesh, dirichlet={"xmin": 1, "river": stage, "xmax": 0})
    (path,) = TravelTime([0.0, 0.3], 0.2, **keys).paths(solution)
    beyond = {"river": 0.0, "fence": 0.25, "xmax": 0.5}[end]
    assert (path.end, path.times[-1]) == (end, pytest.approx(0.2 * (0.25 / (1 - stage) + beyond / (2 * stage))))


def test_a_well_catches_its_share_of_the_inflow_and_a_weak_one_draws_a_warning():
    def model(pumping):
        wells = {"w": {"at": [0.5, 0.5], "pumping": pumping}}
        return rtqmc.discretize(
            rtqmc.Problem(box_mesh("triangle", 16), SAND, dirichlet={"inlet": 1, "outlet": 0}, wells=wells)
        )

    output = TravelTime("inlet", 0.2, particles=2000)
    assert ends_of(model(0.8), output) == pytest.approx({"w": 0.8 / 1.4, "outlet": 0.6 / 1.4}, abs=1e-3)
    assert ends_of(model(0.0), output) == ends_of(model(-0.1), output) == {"outlet": 1.0}
    with pytest.warns(rtqmc.RtqmcWarning, match="takes only some of the water"):
        rtqmc.estimate(model(0.01), {"t": output})


def test_times_that_are_tracked_together_are_those_of_each_alone():
    model = site_model()
    outputs = {
        "a": TravelTime([0.1, 0.3], "bed / 10"),
        "b": TravelTime("xmin", 0.2, thickness="1 + x", particles=7),
        "c": TravelTime([0.1, 0.3], 0.1, backward=True),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rtqmc.RtqmcWarning)
        result = rtqmc.estimate(model, outputs, points=8)
    for name, output in outputs.items():
        number, value = result[name].distribution.highest
        assert output(model.solve(rtqmc.sample_parameters(result, number))) == pytest.approx(value, rel=1e-8)
        assert sum(end.value for end in result[name].ends) == pytest.approx(1.0)


@pytest.mark.slow
def test_multilevel_gives_the_finest_mesh_and_refuses_infinite_times(divide):
    model, outputs = flow_model(), {"t": TravelTime([0.1, 0.4], 0.3)}
    levels = rtqmc.estimate(model, outputs, levels=2, points=128)["t"]
    fine = rtqmc.estimate(model.on(model.mesh.refined()), outputs, points=128)["t"]
    assert abs(levels.mean - fine.mean) < levels.half_width + fine.half_width
    assert [end.name for end in levels.ends] == ["outlet"]
    lost = {"t": TravelTime([0.7], 0.2, to="xmax")}
    with pytest.raises(rtqmc.InputError, match="no particle arrives"), warnings.catch_warnings():
        warnings.simplefilter("ignore", rtqmc.RtqmcWarning)
        rtqmc.estimate(divide, lost, levels=2)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"porosity": 25}, "porosity is 25 .* a fraction"),
        ({"thickness": "x - 0.5"}, "thickness is -"),
        ({"porosity": "pores"}, "pores"),
        ({"start": [2, 0]}, "start: .*outside the mesh"),
        ({"start": [0.5]}, "start has 1 coordinates"),
        ({"start": "inlte"}, "Did you mean 'inlet'"),
        ({"start": "walls"}, "no water crosses 'walls'"),
        ({"to": "walls"}, "to: no water crosses"),
        ({"particles": 5}, "one path"),
        ({"weak_sinks": "skip"}, "unknown weak_sinks"),
    ],
)
def test_bad_keys_are_refused(keys, cause):
    with pytest.raises(rtqmc.InputError, match=cause):
        rtqmc.estimate(flow_model(), {"t": TravelTime(**{"start": [0.5, 0.5], "porosity": 0.3} | keys)})


@pytest.mark.parametrize("scheme", ["conforming", "edg"])
def test_a_scheme_that_loses_mass_is_refused_by_name(scheme):
    output, model = TravelTime([0.5, 0.5], 0.3), flow_model(scheme)
    for run in (lambda: output(model.solve()), lambda: rtqmc.compare(model, {"t": output}, ["rt", scheme])):
        with pytest.raises(rtqmc.InputError, match=f"'{scheme}' does not conserve mass"):
            run()


@pytest.mark.slow
def test_a_run_draws_and_writes_a_fan(study, command):
    pores = '[random]\nn = { distribution = "uniform", low = 0.2, high = 0.3 }\n'
    study.write_text(
        study.read_text() + 'arrival = { kind = "travel-time", start = [0.4, 0.5], porosity = "n" }\n' + pores
    )
    done = command("run", study, "--out", "out", "--json")
    assert (done.status, "no expression uses" in done.err) == (0, False)
    assert done.json["outputs"]["arrival"]["ends"][0]["name"] == "outlet"
    fan = meshio.read(study.parent / "out" / "arrival-paths.vtu")
    starts = fan.points[fan.point_data["time"] == 0]
    np.testing.assert_allclose(starts, np.tile([0.4, 0.5, 0.0], (len(starts), 1)), atol=1e-9)
    assert fan.cell_data["sample"][0].max() == 63
    assert (study.parent / "out" / "arrival-paths.png").stat().st_size > 10_000


@cache
def river_in_the_middle(cell):
    return rtqmc.box_mesh([[0, 0], [1, 1]], [20, 20], cell).with_lines({"river": "x == 0.5"})


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize(
    "well", [[0.3, 0.5], [0.45, 0.5], [0.5, 0.5], [0.0, 0.5]], ids=["apart", "beside", "on", "edge"]
)
def test_the_age_of_a_wells_water_counts_what_comes_straight_from_a_river(cell, well):
    mesh = river_in_the_middle(cell)
    source = "river" if well[0] else "xmin"
    solution = solved(mesh, dirichlet={source: 0.0}, wells={"w": {"at": well, "pumping": 1.0}})
    forward = TravelTime(source, 1.0, particles=4000)(solution)
    assert TravelTime("w", 1.0, backward=True, particles=4000)(solution) == pytest.approx(forward, rel=0.03)


def test_doubts_draw_warnings():
    mesh, well = box_mesh("quadrilateral", 10), {"w": {"at": [0.5, 0.5], "pumping": 1e-3}}
    pores = {"n": {"distribution": "lognormal", "median": 0.5, "sigma": 1.0}}
    for data, output, doubt in [
        ({"wells": well}, TravelTime([0.54, 0.54], 0.2), "takes only some of the water"),
        ({"random": pores, "output_inputs": ["n"]}, TravelTime([0.1, 0.1], "n"), "the porosity reaches"),
    ]:
        model = rtqmc.discretize(rtqmc.Problem(mesh, SAND, dirichlet={"inlet": 1, "outlet": 0}, **data))
        with pytest.warns(rtqmc.RtqmcWarning, match=doubt):
            rtqmc.estimate(model, {"t": output}, points=2)


def test_a_start_on_the_divide_stagnates():
    assert (
        TravelTime([0.0, 0.77], 0.2)(solved(box_mesh("quadrilateral", 5), source=1, dirichlet={"outlet": 0})) == np.inf
    )


@pytest.mark.slow
def test_compare_leaves_out_the_default_schemes_that_lose_mass(study, command):
    done = command(
        "compare", study, "--json", "--set", 'outputs.t={kind="travel-time", start=[0.4, 0.5], porosity=0.3}'
    )
    assert (done.status, list(done.json["schemes"])) == (0, ["rt", "ldg-h", "ldg-h:1"])
