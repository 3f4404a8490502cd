import json
import shutil
from contextlib import nullcontext

import numpy as np
import pytest
from support import DATA, FLOW, assert_close, assert_same_bits, box_mesh, flow_model

import rtqmc
from rtqmc.qmc.running_sums import RunningSums

OUTPUTS = {"discharge": rtqmc.Outflow("outlet"), "head": rtqmc.Field("u", variance=True)}
PLAIN = {"sampling.accelerate": False, "sampling.mesh_check": False}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sums.npz"


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"rule": "sobol"}, {"rule": "monte-carlo"}, {"levels": 3}])
def test_more_points_extend_a_run_to_the_bits_of_an_unbroken_one(path, options):
    model = flow_model()
    short = rtqmc.estimate(model, OUTPUTS, points=16, checkpoint=path, **options)
    longer = rtqmc.estimate(model, OUTPUTS, points=128, checkpoint=path, **options)
    assert (short.resumed_solves, longer.resumed_solves) == (0, short.solves)
    assert_same_bits(longer, rtqmc.estimate(model, OUTPUTS, points=128, **options))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"tolerance": 1e-4}, {"levels": 2, "tolerance": 1e-3}, {"levels": "auto", "tolerance": 0.03}]
)
@pytest.mark.parametrize("chunks_before_the_interrupt", [1, 6, 9])
def test_an_interrupted_run_resumes(path, monkeypatch, options, chunks_before_the_interrupt):
    monkeypatch.setattr("rtqmc.qmc.run.chunk_size", lambda workload: 32)
    model, add, added = flow_model(), RunningSums.add, []

    def interrupting(solves, goal):
        if len(added) == chunks_before_the_interrupt:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RunningSums, "add", lambda *arguments: added.append(add(*arguments)))
        patch.setattr("rtqmc.qmc.run.progress_bar", lambda label: nullcontext(interrupting))
        rtqmc.estimate(model, OUTPUTS, checkpoint=path, workers=1, **options)
    resumed = rtqmc.estimate(model, OUTPUTS, checkpoint=path, workers=1, **options)
    assert 0 < resumed.resumed_solves < resumed.solves
    assert_same_bits(resumed, rtqmc.estimate(model, OUTPUTS, workers=1, **options))


def test_a_tighter_tolerance_repeats_no_solve(path):
    model = flow_model()
    loose, tight = (rtqmc.estimate(model, OUTPUTS, tolerance=goal, checkpoint=path) for goal in (1e-2, 1e-4))
    assert tight.resumed_solves == loose.solves < tight.solves


def test_fewer_points_leave_the_longer_run_alone(path):
    model = flow_model()
    rtqmc.estimate(model, OUTPUTS, points=64, checkpoint=path)
    before = path.read_bytes()
    assert_same_bits(
        rtqmc.estimate(model, OUTPUTS, points=8, checkpoint=path), rtqmc.estimate(model, OUTPUTS, points=8)
    )
    assert path.read_bytes() == before


def run_with(path, jitter=0.1, mode=1.0, source=1.0, head=1.0, scale=1.0, scheme="rt", **sampling):
    field = rtqmc.Lognormal([lambda x: mode * x[0]], quantity="conductivity")
    dirichlet = FLOW | {"inlet": lambda x: head}
    problem = rtqmc.Problem(box_mesh("triangle", 3, jitter), field, source=lambda x: source, dirichlet=dirichlet)
    outputs = {"mine": lambda solutions: scale * solutions.u[:, 0]}
    return rtqmc.estimate(rtqmc.discretize(problem, scheme), outputs, points=4, checkpoint=path, **sampling)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A checkpoint, from which the same study resumes."""
    path = tmp_path_factory.mktemp("finished") / "sums.npz"
    assert run_with(path).solves == run_with(path).resumed_solves
    return path


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"jitter": 0.1000001}, "mesh.digest"),
        ({"mode": 1.001}, "the coefficient"),
        ({"source": 1.001}, "the source"),
        ({"head": 1.001}, "the Dirichlet data"),
        ({"scale": 1.001}, "outputs.mine"),
        ({"scheme": "ldg-h"}, "scheme.name"),
        ({"seed": 1}, "sampling.seed"),
        ({"tent": False}, "sampling.tent"),
        ({"lattice": rtqmc.lattices.Lattice([3], 4)}, "sampling.lattice"),
    ],
)
def test_a_changed_study_is_never_mixed_in(finished, path, change, named):
    shutil.copy(finished, path)
    with pytest.raises(rtqmc.InputError, match=f"different study.*{named}"):
        run_with(path, **change)


def test_a_fingerprint_that_the_file_lacks_is_a_changed_study(path):
    run_with(path)
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(arrays["header"].tobytes())
    del header["sketches"]["the source"]
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(rtqmc.InputError, match=r"different study \(the source changed\)"):
        run_with(path)


def test_a_changed_threshold_is_a_changed_study(path):
    def exceeds(level):
        return {"risk": lambda solutions: OUTPUTS["discharge"](solutions) > level}

    rtqmc.estimate(flow_model(), exceeds(1.5), points=16, checkpoint=path)
    with pytest.raises(rtqmc.InputError, match=r"outputs\.risk changed"):
        rtqmc.estimate(flow_model(), exceeds(2.0), points=16, checkpoint=path)


def test_a_damaged_checkpoint_is_named_and_never_trusted(path):
    run_with(path)
    whole = path.read_bytes()
    sums = whole.index(b"mean_0_0.npy") + 200
    for damaged in (b"", whole[:100], whole[: len(whole) // 2], whole[:-1], whole[:sums] + b"x" + whole[sums + 1 :]):
        path.write_bytes(damaged)
        with pytest.raises(rtqmc.InputError, match=r"sums\.npz: the checkpoint is truncated or damaged"):
            run_with(path)


def test_the_driver_alone_has_checkpoints_too(path):
    def function(y):
        return np.cos(y.sum(axis=1))

    rtqmc.integrate(function, 3, points=8, checkpoint=path)
    assert rtqmc.integrate(function, 3, points=32, checkpoint=path).mean == rtqmc.integrate(function, 3, points=32).mean
    with pytest.raises(rtqmc.InputError, match="the function changed"):
        rtqmc.integrate(lambda y: y[:, 0], 3, checkpoint=path)


@pytest.mark.parametrize("name", ["single", "multilevel"])
@pytest.mark.usefixtures("blank_pictures")
def test_files_of_format_1_open_and_extend(name, tmp_path, command):
    """These files were written by the first release. They must never be made again."""
    kept = DATA / "format-1"
    folder, study = shutil.copytree(kept / name, tmp_path / name), kept / f"{name}.toml"
    stored, fresh = rtqmc.load_result(folder), rtqmc.read_study(study, PLAIN).run()
    assert stored["head"].mean.shape == stored["head"].variance.shape == fresh["head"].mean.shape
    flags = "--points", 64, "--set", "sampling.mesh_check=false", "--json"
    extended = command("run", study, "--out", folder, *flags).json
    assert extended["resumed_solves"] == stored.solves < extended["solves"]
    unbroken = rtqmc.read_study(study, PLAIN | {"sampling.points": 64}).run()
    for old, new in ((stored, fresh), (rtqmc.load_result(folder), unbroken)):
        for output, estimate in old.outputs.items():
            # A later cost model may share a multilevel run's points out differently.
            assert_close(estimate.mean, new[output].mean, 1e-9 if old.solves == new.solves else 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exodus", "med"])
@pytest.mark.usefixtures("blank_pictures")
def test_the_first_releases_run_resumes_where_the_reader_now_finds_more_names(name, tmp_path, monkeypatch, command):
    """These files were written by the first release. They must never be made again."""
    pytest.importorskip("netCDF4" if name == "exodus" else "h5py")
    kept = DATA / "format-1-names"
    monkeypatch.chdir(tmp_path)
    (folder,) = shutil.copytree(kept / "results", tmp_path / "results").glob(f"{name}-*")
    study, stored = kept / f"{name}.toml", rtqmc.load_result(folder)
    assert stored.study["mesh"]["digest"] != rtqmc.read_study(study).problem.mesh.digest
    for points in (8, 16):
        run = command("run", study, "--points", points, "--json", "--no-report").json
        assert run["resumed_solves"] == run["solves"] // 2
    unbroken = rtqmc.read_study(study, PLAIN | {"sampling.points": 16}).run()
    assert_close(rtqmc.load_result(folder)["energy"].mean, unbroken["energy"].mean, 1e-9)


@pytest.mark.slow
def test_more_names_resume_a_run_and_a_moved_name_never_does(path):
    def run(regions):
        mesh = box_mesh("triangle", 4).with_regions(regions)
        model = flow_model(mesh=mesh, modes=["x"])
        return rtqmc.estimate(model, {"head": rtqmc.Average("u", "a")}, points=4, checkpoint=path)

    first = {"a": "x < 0.5", "unused": "y < 0.5"}
    solves = run(first).solves
    assert run({f"more {i}": "x > 0.25" for i in range(30)} | first).resumed_solves == solves
    with pytest.raises(rtqmc.InputError, match=r"mesh\.digest changed"):
        run({"a": "x < 0.75", "b": "x < 0.5", "unused": "y < 0.5"})


def test_a_run_with_another_tau_says_how_to_go_on(path):
    rtqmc.estimate(flow_model("ldg-h", tau=1), OUTPUTS, points=2, checkpoint=path)
    with pytest.raises(rtqmc.InputError, match=r"scheme\.tau changed; to go on with it, set tau = 1"):
        rtqmc.estimate(flow_model("ldg-h", tau="auto"), OUTPUTS, points=2, checkpoint=path)


@pytest.mark.slow
def test_a_stored_site_with_a_whole_field_opens_and_extends(tmp_path, command):
    """These files hold all that has joined format 1 since the first release. They must never be made again."""
    kept = DATA / "format-1-site"
    folder, study = shutil.copytree(kept / "site", tmp_path / "site"), kept / "site.toml"
    stored = rtqmc.load_result(folder)
    assert (stored.cross_validation[0].wells, len(list(stored.water_balance))) == (4, 5)
    extended = command("run", study, "--out", folder, "--points", 8, "--json").json
    assert extended["resumed_solves"] == stored.solves < extended["solves"]
    unbroken = rtqmc.read_study(study, PLAIN | {"sampling.points": 8}).run()
    for name, estimate in rtqmc.load_result(folder).outputs.items():
        assert_close(estimate.mean, unbroken[name].mean, 1e-5)  # the FFT is in single precision


@pytest.mark.slow
@pytest.mark.parametrize("name", ["single", "multilevel"])
@pytest.mark.usefixtures("blank_pictures")
def test_accelerated_files_of_format_2_open_and_extend(name, tmp_path, command):
    """These files must never be made again. Their runs go on under the stored transform, whatever a pilot now says."""
    kept = DATA / "format-2"
    folder, study = shutil.copytree(kept / name, tmp_path / name), kept / f"{name}.toml"
    stored = rtqmc.load_result(folder)
    assert stored.acceleration.control_terms
    again = command("run", study, "--out", folder, "--json").json
    assert again["outputs"]["discharge"]["mean"] == pytest.approx(stored["discharge"].mean, rel=1e-13)
    assert command("run", study, "--out", folder, "--points", 128, "--json").json["resumed_solves"] == stored.solves
    extended = rtqmc.load_result(folder)
    assert extended.acceleration.widths == stored.acceleration.widths
    plain = rtqmc.read_study(study, PLAIN | {"sampling.points": 1024}).run()["discharge"]
    assert abs(extended["discharge"].mean - plain.mean) < plain.half_width + extended["discharge"].half_width
    assert extended["discharge"].error < stored["discharge"].error


@pytest.mark.slow
def test_files_of_format_3_open_and_extend(tmp_path, command):
    """These files must never be made again. They hold digests, an aim, maps, ends, and the rows of their samples."""
    kept = DATA / "format-3"
    folder, study = shutil.copytree(kept / "run", tmp_path / "run"), kept / "site.toml"
    stored = rtqmc.load_result(folder)
    assert (stored["discharge"].probabilities[1].ways, stored["head"].probabilities[0].map.shape) == (1, (18,))
    worst = command("solve", study, "--run", folder, "--sample", "highest:arrival", "--out", tmp_path / "one", "--json")
    assert worst.json["outputs"]["arrival"] == pytest.approx(stored["arrival"].distribution.highest.value, rel=1e-9)
    again = command("run", study, "--out", folder, "--samples", tmp_path / "s.csv", "--json").json
    assert again["resumed_solves"] == again["solves"] == stored.solves
    for name in ("discharge", "arrival"):
        assert rtqmc.load_result(folder)[name].distribution == stored[name].distribution
    table = np.loadtxt(tmp_path / "s.csv", delimiter=",", skiprows=1)
    assert (len(table), table[:, 3].max()) == (256, pytest.approx(stored["discharge"].distribution.highest.value))
    assert command("run", study, "--out", folder, "--points", 256, "--json").json["resumed_solves"] == stored.solves
    for old, new in zip(
        stored["discharge"].probabilities, rtqmc.load_result(folder)["discharge"].probabilities, strict=True
    ):
        assert abs(new.value - old.value) < old.half_width + new.half_width < 2 * old.half_width

    folder = shutil.copytree(kept / "sensitivity", tmp_path / "sensitivity")
    longer = command("sensitivity", study, "--out", folder, "--points", 32, "--json").json
    assert 2 * longer["resumed_solves"] == longer["solves"]
