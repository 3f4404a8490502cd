import json
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from support import DATA, EXPECTED, KUO, REFERENCE, assert_close

import rtqmc

PAPER_RATES = {
    "affine": {"u": 1.01, "gradient": 1.01, "flux": 1.02},
    "gevrey-affine": {"u": 1.00, "gradient": 1.00, "flux": 0.99},
    "lognormal": {"u": 0.90, "gradient": 0.90, "flux": 0.91},
    "gevrey-lognormal": {"u": 0.98, "gradient": 0.98, "flux": 0.96},
}
FIELD = 'outputs.head={kind="field",of="u",variance=true}'


def files_in(folder):
    return sorted(path.name for path in Path(folder).iterdir() if not path.name.startswith("."))


@pytest.mark.usefixtures("blank_pictures")
def test_init_writes_a_study_that_runs(study, command):
    assert command("init", "mine").status == 0
    assert command("init", "mine").status == 2
    done = command("run", "mine.toml", "--points", 4, "--refine", 0, "--set", "sampling.mesh_check=false")
    assert done.status == 0
    assert "discharge" in done.out
    (folder,) = Path("results").glob("mine-*")
    assert {"result.json", "convergence.png", "head.vtu", "head.png", "velocity.png"} <= set(files_in(folder))


@pytest.mark.slow
@pytest.mark.usefixtures("blank_pictures")
def test_run_prints_the_result_that_it_writes_and_python_gives(study, command):
    done = command("run", study, "--json", "--out", "out", "--seed", 3)
    assert done.json == json.loads(Path("out/result.json").read_text())
    assert done.json["outputs"] == rtqmc.read_study(study, {"sampling.seed": 3}).run().to_dict()["outputs"]


@pytest.mark.slow
def test_a_missed_tolerance_gives_status_3_and_still_the_result(study, command):
    done = command("run", study, "--tolerance", 1e-12, "--out", "out")
    assert done.status == 3
    assert "NOT MET" in done.out
    assert not rtqmc.load_result("out").converged


@pytest.mark.slow
@pytest.mark.usefixtures("blank_pictures")
def test_a_tolerance_flag_replaces_a_looser_one_in_the_file(study, command):
    study.write_text(study.read_text().replace("shifts = 4", "shifts = 4\nrelative_tolerance = 0.5"))
    assert command("run", study).status == 0
    assert command("run", study, "--tolerance", 1e-12).status == 3
    assert command("run", study, "--relative-tolerance", 1e-12).status == 3


def test_a_y_file_from_a_spreadsheet(study, command):
    Path("y.txt").write_text('"0.5"\n1,\n-2.0D-1;\n3\n')
    expected = rtqmc.Outflow("outlet")(rtqmc.read_study(study).discretize().solve([0.5, 1, -0.2, 3]))
    assert command("solve", study, "--y", "y.txt", "--json").json["outputs"]["discharge"] == expected
    Path("y.txt").write_text("0.5\n#N/A\n1\n2\n3\n")
    assert "line 2" in command("solve", study, "--y", "y.txt").err


@pytest.mark.parametrize(
    ("problem", "warning"),
    [
        ("source='where(hypot(x - 0.31, y - 0.62) < 0.03, 1, 0)'", "does not resolve the source"),
        ("source='where(hypot(x - 0.31, y - 0.62) < 1e-5, 1, 0)'", "zero at every quadrature point"),
        ("source=0", "nothing drives a flow"),
        ("source='sin(2 * pi * x)'", None),
    ],
)
def test_a_source_that_the_mesh_misses_draws_a_warning(study, command, problem, warning):
    err = command("solve", study, "--set", f"problem={{{problem}}}").err
    assert warning in err if warning else "warning" not in err


@pytest.mark.usefixtures("blank_pictures")
def test_a_folder_belongs_to_one_study(study, command):
    study.write_text(study.read_text().replace("shifts = 4", "shifts = 4\nmesh_check = false"))
    command("run", study, "--out", "out", "--set", FIELD)
    Path("out/notes.txt").write_text("mine")
    before = Path("out/result.json").read_bytes()
    refused = command("run", study, "--out", "out", "--set", FIELD, "--seed", 1)
    assert (refused.status, Path("out/result.json").read_bytes()) == (2, before)
    assert "sampling.seed changed" in refused.err
    assert command("run", study, "--out", "out", "--seed", 1, "--overwrite", "--json").json["resumed_solves"] == 0
    own = {"checkpoint.npz", "result.json", "report.html", "rtqmc-study.json"}
    own |= {"convergence.png", "distributions.png", "site.png", "site.mesh.png"}
    assert set(files_in("out")) == own | {"notes.txt"}


def test_a_users_own_file_is_never_replaced(study, command):
    Path("result.json").write_text("mine")
    assert command("run", study, "--out", ".").status == 2
    assert Path("result.json").read_text() == "mine"


@pytest.mark.slow
def test_names_stay_text_everywhere(study, command):
    names = ["../up", '[/bold] $\\x{ <&"é>', "Head", "head", "con", "convergence", "a\x1b[2J" + "n" * 300]
    table = '{kind="field",of="u"}'
    done = command("run", study, "--out", "deep/out", *(f"--set=outputs.{json.dumps(name)}={table}" for name in names))
    assert done.status == 0
    assert names[1] in done.out
    assert "\x1b" not in done.out
    assert files_in("deep") == ["out"]
    assert len({name.casefold() for name in files_in("deep/out") if name.endswith(".png")}) == len(names) + 4
    arrays = {
        ElementTree.parse(path).find(".//CellData/DataArray").get("Name") for path in Path("deep/out").glob("*.vtu")
    }
    assert set(names[:-1]) < arrays


@pytest.mark.slow
@pytest.mark.parametrize("file", ["utm_41.msh", "xz_plane_41.msh", "tets_41.msh", "interval"])
def test_vtu_files_are_in_the_meshs_own_coordinates(study, command, file):
    path = DATA / "awkward-meshes" / file
    velocity = 'outputs.q={kind="field",of="flux",variance=true}'
    changes = (
        "--set",
        velocity,
        "--set",
        "problem.source=0",
        "--set",
        "coefficient.modes=[0.0]",
        "--set",
        "sampling.levels=2",
    )
    assert (
        command("run", study, "--mesh", path if path.exists() else file, "--points", 1, "--out", "out", *changes).status
        == 0
    )
    written = meshio.read("out/q.vtu")
    corners = meshio.gmsh.read(path).points if path.exists() else np.array([[0, 0, 0], [1, 0, 0]])
    for extreme in (np.min, np.max):
        np.testing.assert_allclose(extreme(written.points, axis=0), extreme(corners, axis=0), atol=1e-8)
    assert_close(
        written.cell_data["q"][0], np.tile([1 / np.ptp(corners[:, 0]), 0, 0], (len(written.cells[0]), 1)), 1e-8
    )


AWKWARD = json.loads((DATA / "awkward-meshes" / "expected.json").read_text())


@pytest.mark.parametrize("entry", AWKWARD, ids=lambda entry: entry["file"])
def test_mesh_reports_each_awkward_file_and_the_same_mesh_gives_the_same_flow(entry, command):
    path = DATA / "awkward-meshes" / entry["file"]
    done = command("mesh", path, "--json")
    if entry["outcome"] == "refused":
        assert (done.status, done.out) == (2, "")
        return
    assert done.json["measure"] == pytest.approx(entry["measure"])
    if "same_mesh_as" in entry and {"sand", "inlet"} <= {*entry["regions"], *entry["boundaries"]}:
        field = rtqmc.Lognormal([1.0], quantity="conductivity", base={"sand": 1.0, "clay": 0.25})
        solution = rtqmc.discretize(rtqmc.Problem(path, field, dirichlet={"inlet": 1, "outlet": 0})).solve()
        assert rtqmc.Outflow("outlet")(solution) == pytest.approx(0.2)
        assert rtqmc.Average("u", "sand")(solution) == pytest.approx(0.9)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_solve_reads_files_as_people_save_them(study, command, encoding):
    entry = next(entry for entry in EXPECTED["solves"] if entry["study"] == "holes.toml" and entry["scheme"] == "bdm")
    for name in ("holes.toml", "holes.y.txt"):
        text = "# é\n\n" + (REFERENCE / name).read_text().replace("\n", "  # note\n\n")
        Path(name).write_bytes(text.replace("\n", "\r\n").encode(encoding))
    done = command(
        "solve", "holes.toml", "--y", "holes.y.txt", "--mesh", REFERENCE / "holes.msh", "--scheme", "bdm", "--json"
    )
    assert done.json["mass_defect"] < 1e-10
    for name, expected in entry["outputs"].items():
        assert_close(done.json["outputs"][name], expected, 1e-8)


def test_a_new_scheme_drops_a_degree_that_it_lacks(study, command):
    study.write_text(study.read_text() + "[scheme]\ndegree = 0\n")
    assert "conforming of degree 1" in command("solve", study, "--scheme", "conforming").out
    assert command("solve", study, "--scheme", "conforming", "--degree", 0).status == 2


@pytest.mark.slow
@pytest.mark.parametrize("mesh", ["flow-cell", "interval", "cube"])
def test_compare(study, command, mesh):
    flags = "--schemes", "rt,p1", "--refinements", 1, "--points", 4, "--mesh", mesh, "--set", FIELD
    done = command("compare", study, *flags, "--out", "out", "--json")
    assert done.json["schemes"]["rt"]["mass_defect"] < 1e-10 < done.json["schemes"]["p1"]["mass_defect"]
    assert {"comparison.png", "accuracy.png", "result.json"} <= set(files_in("out"))


@pytest.mark.slow
def test_verify_and_budget(study, command):
    done = command("verify", REFERENCE / "affine.toml", "--set", "scheme.quadrature=2", "--json", "--out", "out")
    assert done.json["predicted_rate"] == pytest.approx(0.8)
    assert [assumption["holds"] for assumption in done.json["assumptions"]] == [True] * 6
    assert "derivatives.png" in files_in("out")
    assert command("verify", study, "--set", "problem.source=0", "--json").json["assumptions"][1]["worst_ratio"] is None
    errors = command("budget", study, "--mesh", "interval", "--json").json["outputs"]["discharge"]
    assert errors[errors["largest"]] == max(errors[name] for name in ("truncation", "discretization", "cubature")) > 0


@pytest.mark.parametrize("weights", ["product", "order-2", "pod", "spod", "pod --alpha 0.5", "study"])
def test_lattice_writes_a_vector_that_a_run_reads(study, command, weights):
    source = ("--study", study) if weights == "study" else ("--weights", *weights.split(), "--dimension", 4)
    done = command("lattice", *source, "--points", 64, "--embedded-from", 16, "--out", "z.txt", "--json")
    assert done.json["worst_case_error"] > 0
    assert rtqmc.lattices.read_lattice("z.txt").vector.tolist() == done.json["vector"]
    assert "at most 64" in command("run", study, "--lattice", "z.txt", "--points", 128).err
    assert command("lattice", *source, "--points", 64, "--out", study).status == 2


@pytest.mark.slow
def test_paper_in_small(study, command):
    done = command("paper", "--points", 64, "--shifts", 8, "--json", "--out", "out")
    assert list(done.json["cases"]) == list(PAPER_RATES)
    for case in done.json["cases"].values():
        assert list(case["outputs"]) == ["u", "gradient", "flux"]
        assert all(0.6 < output["rate"] < 1.3 for output in case["outputs"].values())
    assert "0.90" in command("paper", "lognormal", "--points", 64, "--shifts", 8, "--out", "out").out
    assert "convergence.png" in files_in("out")


PROTOTYPE_ERRORS = {
    "affine": (1.2e-8, 4.8e-8, 5.7e-9),
    "gevrey-affine": (4.3e-9, 1.8e-8, 2.1e-9),
    "lognormal": (1.4e-7, 7.6e-7, 3.0e-7),
    "gevrey-lognormal": (2.5e-8, 1.1e-7, 6.1e-8),
}


@pytest.mark.slow
@pytest.mark.skipif(not KUO.exists(), reason="Kuo's generating vector is not at hand")
def test_paper_reproduces_the_rates_with_kuos_vector(study, command):
    for case, result in command("paper", "--lattice", KUO, "--json").json["cases"].items():
        for (name, output), error in zip(result["outputs"].items(), PROTOTYPE_ERRORS[case], strict=True):
            assert output["rate"] == pytest.approx(PAPER_RATES[case][name], abs=0.08)
            assert 1 / 2.5 < output["error"] / error < 2.5


def test_help_imports_nothing_heavy():
    code = (
        "import sys, rtqmc.cli.main as m; m.build_parser().format_help(); print({'numpy', 'rich'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
