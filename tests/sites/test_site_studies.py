"""Sites through the estimators, study files and the command line."""

import numpy as np
import pytest
from support import assert_same_bits, site_model, site_problem

import rtqmc

OUTPUTS = {
    "gain": rtqmc.Outflow("river"),
    "depletion": rtqmc.Outflow("river", due_to="north"),
    "heads": rtqmc.Point("u", [[0.1, 0.2], [0.9, 0.2]], recover=True),
    "drawdown": rtqmc.Field("u", variance=True, due_to="north"),
}

STUDY = """
[mesh]
box = [[0, 0], [500, 300]]
cells = [10, 6]
regions = { clay = "y < 100" }
boundaries = { dam = "y == 300 and x < 100" }
lines = { river = "x == 250", fault = "x == 400 and y < 200" }

[random]
rain = { distribution = "lognormal", median = 4e-4, sigma = 0.3 }
stage = { distribution = "normal", mean = 50.0, std = 0.4 }

[coefficient]
kind = "lognormal"
quantity = "conductivity"
base = { kind = "raster", file = "T.asc" }
modes = { kind = "sine", count = 3 }
anisotropy = { clay = { factors = [1.0, 0.1], angle = 20 } }

[problem]
source = "rain"
dirichlet = { xmin = 52.0, xmax = "stage + 3" }
robin = { river = { conductance = 2.0, head = "stage" } }
leakage = { clay = { conductance = 1e-4, head = 55.0 } }
barriers = { fault = 1e-3 }
wells = { north = { at = [290, 160], pumping = 200.0 } }

[sampling]
points = 8

[outputs]
uplift = { kind = "integral", of = "u", boundary = "dam" }
heads = { kind = "point", of = "u", at = [[10, 20], [30, 40]], recover = true }
drawdown = { kind = "point", of = "u", at = [320, 190], due_to = ["north"] }
loss = { kind = "outflow", boundary = ["river"] }
"""


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "site").mkdir()
    (folder / "T.asc").write_text("ncols 2\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 300\n400 600\n")
    (folder / "site.toml").write_text(STUDY)
    return folder / "site.toml"


@pytest.mark.slow
@pytest.mark.parametrize("source", ["rain * x", "exp(x)"])
@pytest.mark.parametrize("scheme", ["rt", "ldg-h:1"])
def test_multilevel_gives_the_finest_mesh_and_balances(scheme, source):
    model = rtqmc.discretize(site_problem(source=source), scheme)
    levels = rtqmc.estimate(model, OUTPUTS, levels=3, points=64)
    finest = rtqmc.estimate(model.on(model.mesh.refined(2)), OUTPUTS, points=16)
    for name in OUTPUTS:
        gap = np.linalg.norm(levels[name].headline - finest[name].headline)
        assert gap < 4 * np.hypot(levels[name].error, finest[name].error)
    assert max(levels.mass_defect, finest.mass_defect) < 1e-10
    for result in (levels, finest):
        (river,) = (entry for entry in result.water_balance if entry.name == "river")
        assert river.outflow - river.inflow == pytest.approx(result["gain"].mean, rel=1e-10)
        assert result.water_balance.inflow == pytest.approx(result.water_balance.outflow, rel=1e-10)


def test_every_rule_takes_a_site():
    model, outputs = site_model(), {"gain": OUTPUTS["gain"]}
    lattice = rtqmc.estimate(model, outputs, points=128)["gain"]
    for sampling in ({"rule": "sobol"}, {"rule": "sparse-grid"}, {"lattice": "cbc"}):
        result = rtqmc.estimate(model, outputs, points=128, **sampling)
        assert abs(result["gain"].mean - lattice.mean) <= 4 * (lattice.error + result["gain"].error), sampling
        assert result.mass_defect < 1e-10, sampling


def test_a_checkpoint_resumes_a_site_and_knows_its_functions(tmp_path):
    def run(points, conductance=1.0, **keys):
        robin = {"river": {"conductance": lambda x: conductance + x[1], "head": "stage"}}
        return rtqmc.estimate(rtqmc.discretize(site_problem(robin=robin)), OUTPUTS, points=points, **keys)

    run(4, checkpoint=tmp_path / "sums.npz")
    resumed, whole = run(16, checkpoint=tmp_path / "sums.npz"), run(16)
    assert_same_bits(resumed, whole)
    assert (resumed.resumed_solves, resumed.water_balance) == (64, whole.water_balance)
    with pytest.raises(rtqmc.InputError, match="the conductances changed"):
        run(16, 2.0, checkpoint=tmp_path / "sums.npz")


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["rt", "conforming"])
def test_workers_change_no_bit(site, monkeypatch, scheme):
    monkeypatch.setattr("rtqmc.parallel.workers._SECONDS_WORTH_A_POOL", 0.0)
    changes = {"scheme.name": scheme, "outputs.loss.recover": True, "problem.source": "sin(rain * x) / 500"}
    study = rtqmc.read_study(site, changes | {"sampling.points": 64})
    assert_same_bits(study.run(workers=1), study.run(workers=2))


@pytest.mark.slow
def test_truncation_leaves_the_inputs_alone():
    def truncation(**keys):
        field = rtqmc.Lognormal(rtqmc.Sine(4, decay=1.0), quantity="conductivity")
        problem = rtqmc.Problem(rtqmc.box_mesh([[0, 0], [1, 1]], 8), field, **keys)
        return (
            rtqmc.budget(rtqmc.discretize(problem), {"head": rtqmc.Average("u")}, points=256).outputs["head"].truncation
        )

    rain = {"rain": {"distribution": "lognormal", "median": 1.0, "sigma": 0.5}}
    assert truncation(source="rain", random=rain) == pytest.approx(truncation(source=np.exp(0.125)), rel=0.3)


def test_verify_says_what_is_outside_the_theory():
    verification = rtqmc.verify(site_model(), samples=2)
    assert verification.predicted_rate is None
    for feature in ("Robin conditions", "leakage", "barriers", "wells", "anisotropy", "random inputs"):
        assert f"has {feature}" in str(verification)
    assert all(assumption.holds for assumption in verification.assumptions if assumption.name in ("norm", "recursion"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["solve", "run"])
@pytest.mark.usefixtures("blank_pictures")
def test_the_commands_print_a_water_balance(site, command, name):
    printed = command(name, site).out
    assert all(word in printed for word in ("Water balance", "xmin", "river", "clay", "north", "source", "total"))
    document = command(name, site, "--json").json
    entries = {entry["name"]: entry for entry in document["water_balance"]}
    assert (entries["north"]["in"], entries["north"]["out"]) == (0, 200)
    assert sum(entry["in"] - entry["out"] for entry in entries.values()) == pytest.approx(0, abs=1e-8)
    assert entries["source"]["in"] == pytest.approx(60, rel=0.1)
    assert document["mass_defect"] < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("random", [True, False])
@pytest.mark.parametrize("arguments", [["compare", "--schemes", "rt,conforming"], ["budget"], ["verify"], ["run"]])
def test_every_command_takes_a_site(site, command, arguments, random):
    if not random:
        lines = [line for line in STUDY.splitlines() if not line.startswith(("rain", "stage", "modes", "kind"))]
        site.write_text("\n".join(lines).replace("rain", "4e-4").replace("stage", "50"))
    done = command(arguments[0], site, *arguments[1:], "--json")
    assert done.status == 0, done.err


@pytest.mark.parametrize(
    "sampling", [{}, {"tolerance": 1e-9}, {"rule": "sparse-grid"}, {"lattice": "cbc"}, {"rule": "sobol", "points": 64}]
)
def test_with_nothing_random_one_solve_is_all(tmp_path, sampling, recwarn):
    problem = rtqmc.Problem(rtqmc.box_mesh([[0, 0], [1, 1]], 4), rtqmc.Affine(quantity="conductivity"), source=1)
    model, outputs = (
        rtqmc.discretize(problem),
        {"own": lambda s: s.u.max(axis=1), "field": rtqmc.Field("u", variance=True)},
    )
    result = rtqmc.estimate(model, outputs, **sampling)
    assert (result.solves, result["own"].error, result["own"].variance, result.converged) == (1, 0, 0, True)
    assert result["own"].interval == (model.solve().u.max(),) * 2
    assert not recwarn
    result.save(tmp_path / "result.json")
    assert rtqmc.load_result(tmp_path).water_balance == result.water_balance


def test_with_nothing_random_levels_estimate_the_mesh_error():
    problem = rtqmc.Problem(rtqmc.box_mesh([[0, 0], [1, 1]], 4), rtqmc.Affine(quantity="conductivity"), source=1)
    result = rtqmc.estimate(rtqmc.discretize(problem), {"mean": rtqmc.Average("u")}, levels="auto", tolerance=1e-4)
    assert result.solves == 2 * len(result.levels) - 1
    assert result["mean"].mean == pytest.approx(0.0351443, abs=1e-4)  # the torsion constant of a square, over 4


@pytest.mark.slow
@pytest.mark.usefixtures("blank_pictures")
def test_a_changed_raster_is_a_changed_study(site, command):
    assert command("run", site, "--out", "out").status == 0
    raster = site.parent / "T.asc"
    raster.write_text(raster.read_text().replace("600", "601"))
    done = command("run", site, "--out", "out")
    assert done.status == 2
    assert "base" in done.err


def test_another_mesh_takes_the_place_of_a_box(study):
    box = rtqmc.read_study(
        study,
        {"mesh.box": [[0, 0], [1, 1]], "mesh.cells": 3, "mesh.boundaries": {"inlet": "x == 0", "outlet": "x == 1"}},
    )
    assert box.problem.mesh.cell_count == 18
    study.write_text(study.read_text().replace('builtin = "flow-cell"', "box = [0, 1]\ncells = [4]"))
    assert rtqmc.read_study(study, {"mesh.builtin": "flow-cell"}).problem.mesh.dim == 2


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("problem.wells.north.at", [900, 10], r"wells\.north: the point .* is outside the mesh.* bounds"),
        ("problem.wells.north.at", [400, 100], r"wells\.north: .* a barrier"),
        ("problem.wells.north.at", [1, 2, 3], r"wells\.north: at has 3 coordinates"),
        ("problem.wells.north.pumping", "x", r"wells\.north: pumping is the well's whole rate"),
        ("problem.wells.north.region", "clay", "exactly one of at"),
        ("problem.wells.north.rate", 3, "unknown key 'rate'. Did you mean 'pumping'"),
        ("mesh.lines.river", "x == 260", "line 'river' would be empty"),
        ("mesh.lines.river", "x == 275", "line 'river' matches no facet"),
        ("mesh.lines.river", "x == 250 or y == 110", r"line 'river' matches no facet at \(\d+, 110\)"),
        ("mesh.lines.river", "abs(x - 275) < 1", "line 'river' matches no facet"),
        ("coefficient.base.kind", None, "base: this needs a kind"),
        ("mesh.boundaries.dam", "x == 250", "boundary 'dam' would be empty.* under lines"),
        ("mesh.regions.clay", "y - 100", "region 'clay'.* not a condition"),
        ("mesh.regions", ["y < 1"], "give each region as a name"),
        ("mesh.cells", None, "box, cells and cell go together"),
        ("mesh.cells", [10], "2 axes"),
        ("mesh.cells", [10**6, 10**6], "Use fewer cells"),
        ("mesh.cell", "hexahedron", "unknown cell in 2D"),
        ("mesh.box", [[0, 0], [500, 0]], "lower corner and then the upper"),
        ("coefficient.anisotropy.clay.factors", [1, "y - 50"], r"anisotropy\.clay: .* not positive definite"),
        ("coefficient.anisotropy.clay.factors", [1], "1 factors, and the mesh is 2D"),
        ("coefficient.anisotropy.clay.angle", "dip", "angle.*dip"),
        ("coefficient.anisotropy.sand", {"factors": [1, 1]}, "unknown region 'sand'"),
        ("coefficient.base.file", "K.asc", r"K\.asc"),
        ("coefficient.base", {"kind": "raster"}, "'file' is missing"),
        ("problem.robin.river.conductance", -1, r"robin\.river\.conductance is -1 at the point"),
        ("problem.robin.river.head", None, r"robin\.river: the key 'head' is missing"),
        ("problem.robin", {"conductance": 1, "head": 2}, "robin needs the name"),
        ("problem.dirichlet.river", 50, "two conditions on one facet"),
        ("problem.neumann", {"fault": 1.0}, "runs through the inside"),
        ("problem.barriers.ymin", 1.0, "on the edge of the mesh"),
        ("problem.leakage.clay.conductance", "x - 100", r"leakage\.clay\.conductance is -"),
        ("problem.source", "rainn", "source.*Did you mean 'rain'"),
        ("random.rain.sigma", 0, r"random\.rain: sigma is 0"),
        ("random.rain.mean", 1, r"random\.rain: unknown key 'mean'"),
        ("random.x", {"distribution": "normal", "mean": 0, "std": 1}, "has a meaning already"),
        ("outputs.drawdown.due_to", ["nort"], r"outputs\.drawdown: due_to: unknown well 'nort'. Did you mean"),
        ("outputs.drawdown.due_to", [], "one or more wells"),
        ("outputs.drawdown.at", [400, 100], "a barrier"),
        ("outputs.heads.at", [[1, 2], [3]], "finite coordinates"),
        ("outputs.heads.of", "flux", 'recover improves a point of "u"'),
        ("outputs.loss.boundary", "fault", "Add a direction"),
        ("outputs.uplift.boundary", "fault", "lies on a barrier"),
        ("outputs.uplift.of", "flux", "use an outflow"),
        ("outputs.uplift", {"kind": "energy", "due_to": ["north"]}, "unknown key 'due_to'"),
    ],
)
def test_bad_input_names_the_key_and_the_cause(site, key, value, cause):
    with pytest.raises(rtqmc.InputError, match=cause):
        rtqmc.read_study(site, {key: value}).discretize()


def test_a_part_behind_a_tight_wall_needs_a_head():
    mesh = rtqmc.box_mesh([[0, 0], [2, 1]], 2).with_lines({"wall": "x == 1"})
    with pytest.raises(rtqmc.InputError, match=r"around \(1\.\d.* u is not determined"):
        rtqmc.Problem(mesh, rtqmc.Affine(quantity="conductivity"), dirichlet={"xmin": 1}, barriers={"wall": 0})


def test_a_conductance_that_a_sample_makes_negative_is_refused(site):
    study = rtqmc.read_study(site, {"problem.robin.river.conductance": "stage - 49.9"})
    with pytest.raises(rtqmc.SampleError, match=r"robin\.river\.conductance is negative"):
        study.run()


def test_an_unused_input_is_pointed_out(site):
    with pytest.warns(rtqmc.RtqmcWarning, match="no expression uses the random input 'rain'"):
        rtqmc.read_study(site, {"problem.source": 0})


def test_a_sample_that_loses_its_only_head_is_refused(site):
    changes = {"problem.robin.river.conductance": "max(stage - 49.9, 0)", "problem.dirichlet": None}
    with pytest.raises(rtqmc.SampleError, match="nothing else fixes the head"):
        rtqmc.read_study(site, changes | {"problem.leakage": None}).run()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"problem.leakage.clay.conductance": 10.0}, r"leakage\.clay: .* the leakage length"),
        ({"scheme.name": "edg", "mesh.lines.fault": "x == 400 and 50 < y < 100"}, "only one facet wide"),
        ({"scheme.name": "ldg-h", "coefficient.anisotropy.clay.factors": [1, 1e-4]}, "along the weak axis"),
    ],
)
def test_what_the_mesh_or_the_scheme_cannot_resolve_is_pointed_out(site, changes, cause, recwarn):
    rtqmc.read_study(site).discretize()
    assert not recwarn
    with pytest.warns(rtqmc.RtqmcWarning, match=cause):
        rtqmc.read_study(site, changes).discretize()
