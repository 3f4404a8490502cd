"""Conditioning on boreholes, against GSTools' kriging; and their files."""

import tracemalloc

import numpy as np
import pytest
from support import ROOT, assert_close, samples

import rtqmc
from rtqmc.fields.covariances.kriging import Kriging

gstools = pytest.importorskip("gstools")
DAMMAM = ROOT.parent / "shared" / "published" / "dammam_T.csv"
CORNER = np.array([[500_000.0], [6_000_000.0]])
MESH = rtqmc.box_mesh([CORNER[:, 0], CORNER[:, 0] + [1000, 600]], [10, 6])
REFERENCE = gstools.Exponential(dim=2, var=2.0, len_scale=[300, 150], angles=np.radians(30))
WELLS = CORNER + np.random.default_rng(0).uniform(-0.15, 1.15, (2, 30)) * [[1000], [600]]  # some are outside
LOGS = np.linalg.cholesky(
    REFERENCE.cov_spatial((WELLS[:, :, None] - WELLS[:, None]).reshape(2, -1)).reshape(30, 30)
) @ np.random.default_rng(1).standard_normal(30)


def exponential(**keys):
    return rtqmc.Exponential(length=[300, 150], angle=30, variance=2.0, **keys)


def problem_of(measurements, modes=None, mesh=MESH, base=50.0, **keys):
    field = rtqmc.Lognormal(
        modes or exponential(), base=base, measurements=measurements, **{"quantity": "conductivity"} | keys
    )
    return rtqmc.Problem(mesh, field, source=1)


def measured(x=WELLS, logs=LOGS, error=0.0):
    return rtqmc.Measurements.from_arrays(x, 50 * np.exp(logs), error)


def logarithms(problem, x, y):
    cells = np.maximum(rtqmc.mesh.locate(problem.mesh, x), 0)
    return np.log(problem.tabulate(cells, x[:, :, None], problem.coefficient.quantity)(np.atleast_2d(y))[0][:, 0]).T


def kriged(x, error=0.0, model=REFERENCE, wells=WELLS, logs=LOGS):
    return gstools.krige.Simple(model, wells, logs, cond_err=np.square(error), pseudo_inv=False)(x, return_var=True)


def assert_has_the_kriging_variance(values, variances, prior):
    """The grid moves each point by up to half its spacing, which changes a variance by a few percent of the prior."""
    ratios = values.var(axis=0) / variances
    assert ratios.mean() == pytest.approx(1, abs=0.03)
    assert (np.abs(ratios - 1) < 4.5 * np.sqrt(2 / len(values)) + 0.05 * prior / variances).all()


@pytest.mark.slow
@pytest.mark.parametrize("error", [0.0, 0.5, np.linspace(0, 1, 30)], ids=["exact", "one error", "many errors"])
def test_a_whole_field_has_the_mean_and_variance_of_kriging(error):
    problem, x = problem_of(measured(error=error)), MESH.centres
    mean, variances = kriged(x, error)
    assert_close(logarithms(problem, x, np.zeros(256))[0] - np.log(50), mean, 1e-8)
    values = logarithms(problem, x, np.random.default_rng(2).standard_normal((1500, 256))) - np.log(50)
    assert (np.abs(values.mean(axis=0) - mean) < 4.5 * np.sqrt(variances / len(values))).all()
    assert_has_the_kriging_variance(values, variances, 2.0)


@pytest.mark.slow
@pytest.mark.parametrize("error", [0.0, 0.5])
def test_a_series_expands_what_kriging_leaves(error):
    problem, x = problem_of(measured(error=error), exponential(count=400)), MESH.centres
    mean, variances = kriged(x, error)
    assert_close(logarithms(problem, x, np.zeros(400))[0] - np.log(50), mean, 1e-8)
    captured = (problem.modes(x) ** 2).sum(axis=1)
    assert (captured <= variances * (1 + 1e-9)).all()
    assert 0.8 < problem.modes.variance_share == pytest.approx(captured.sum() / variances.sum(), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["conductivity", "resistivity"])
@pytest.mark.parametrize("modes", [exponential(), exponential(count=300), rtqmc.Matern(None, 150, 2.0, 1.2)])
@pytest.mark.filterwarnings("ignore:the measurements contradict")
def test_every_sample_passes_through_exact_wells(modes, quantity):
    problem = problem_of(measured(), modes, base="50 + (x - 500000) / 100", quantity=quantity)
    inside = rtqmc.mesh.locate(MESH, WELLS) >= 0
    values = logarithms(problem, WELLS[:, inside], np.random.default_rng(0).standard_normal((3, problem.dimension)))
    assert_close(values, np.tile(np.log(50) + LOGS[inside], (3, 1)), 1e-8)


@pytest.mark.slow
def test_the_averaged_field_is_the_mean_of_the_conditioned_one():
    plain, power = (rtqmc.discretize(problem_of(measured()), averaging=each) for each in ("none", "power"))
    pointwise, averaged = (np.log(model.solve(samples(plain, 3)).resistivity) for model in (plain, power))
    assert_close(averaged[:, :, 0], pointwise.mean(axis=2), 1e-12)


@pytest.mark.slow
def test_a_distant_well_does_not_stretch_the_grid():
    far = np.hstack([WELLS, CORNER + 1e5])
    with_it, without = problem_of(measured(far, np.append(LOGS, 1.0))), problem_of(measured())
    y = np.random.default_rng(0).standard_normal(256)
    assert_close(logarithms(with_it, MESH.centres, y), logarithms(without, MESH.centres, y), 1e-12)


@pytest.mark.slow
@pytest.mark.skipif(not DAMMAM.exists(), reason="the published data are not part of the project")
@pytest.mark.filterwarnings("ignore::rtqmc.RtqmcWarning")
@pytest.mark.parametrize("count", [None, 200])
def test_the_dammam_wells(count):
    *x, T = np.loadtxt(DAMMAM, delimiter=",", skiprows=1).T
    mesh, median = rtqmc.box_mesh([np.min(x, axis=1), np.max(x, axis=1)], 12), np.exp(np.log(T).mean())
    wells = rtqmc.Measurements(DAMMAM, x="east utm km", y="North UTM km", value="T m2/d")
    problem = problem_of(wells, rtqmc.Exponential(length=13.108, variance=1.814, count=count), mesh, median)
    model = gstools.Exponential(dim=2, var=1.814, len_scale=13.108)
    mean, variances = kriged(mesh.centres, 0.0, model, x, np.log(T / median))
    assert_close(logarithms(problem, mesh.centres, np.zeros(problem.dimension))[0] - np.log(median), mean, 1e-7)
    if count is None:
        values = logarithms(problem, mesh.centres, np.random.default_rng(0).standard_normal((1500, 256)))
        assert_has_the_kriging_variance(values, variances, 1.814)
    else:
        assert ((problem.modes(mesh.centres) ** 2).sum(axis=1) <= variances * (1 + 1e-9)).all()


@pytest.mark.slow
def test_each_region_takes_its_own_wells():
    mesh = MESH.with_regions({"west": "x < 500500", "east": "x > 500500"})
    problem = problem_of(measured(), {"west": exponential(), "east": exponential()}, mesh, {"west": 50.0, "east": 70.0})
    for name, shift, is_own in (("west", 1.0, WELLS[0] < 500500), ("east", 1.4, WELLS[0] > 500500)):
        x = mesh.centres[:, mesh.region(name)]
        mean, _ = kriged(x, wells=WELLS[:, is_own], logs=LOGS[is_own] - np.log(shift))
        assert_close(logarithms(problem, x, np.zeros(512))[0] - np.log(50 * shift), mean, 1e-8)
    assert [check.region for check in problem.cross_validation] == ["west", "east"]
    with pytest.warns(rtqmc.RtqmcWarning, match="measurements are not used"):
        rtqmc.discretize(problem_of(measured(), {"west": exponential()}, mesh))


def test_the_leave_one_out_check(recwarn):
    (check,) = problem_of(measured()).cross_validation
    others = ~np.eye(30, dtype=bool)
    means, variances = np.hstack(
        [kriged(WELLS[:, [i]], 0, REFERENCE, WELLS[:, o], LOGS[o]) for i, o in enumerate(others)]
    )
    scores = (LOGS - means) / np.sqrt(variances)
    assert (check.mean_score, check.rms_score) == pytest.approx((scores.mean(), np.sqrt(np.mean(scores**2))))
    assert check.worst == f"well {np.argmax(np.abs(scores))}"
    assert not [warning for warning in recwarn if warning.category is rtqmc.RtqmcWarning]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wells", "cause"),
    [
        (measured(logs=LOGS + 4), "contradict the median"),
        (measured(logs=2.5 * LOGS), "contradict the covariance.*Raise"),
        (measured(logs=LOGS / 3), "contradict the covariance.*Lower"),
        (measured(logs=0.7 * LOGS + 6 * (np.arange(30) == 7)), "well 7: this measurement is"),
        (measured(WELLS + 1e5), "no measurement is near enough"),
    ],
)
def test_data_that_contradict_the_model_draw_a_warning(wells, cause):
    with pytest.warns(rtqmc.RtqmcWarning, match=cause):
        rtqmc.discretize(problem_of(wells))


LOCAL = rtqmc.box_mesh([[0, 0], [1000, 600]], 2)
INSIDE = np.random.default_rng(0).random((2, 30)) * [[1000], [600]]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: problem_of(measured((CORNER + INSIDE)[::-1])), "swapped"),
        (lambda: problem_of(measured((CORNER + INSIDE) / 1000)), "other units: kilometres"),
        (lambda: problem_of(measured(INSIDE / 1000), mesh=LOCAL), "other units: kilometres"),
        (lambda: problem_of(measured(INSIDE * 1000), mesh=LOCAL), "other units: metres"),
        (lambda: problem_of(measured((CORNER + INSIDE) / 0.3048)), "other units: feet"),
        (lambda: problem_of(measured(50 + INSIDE / 1e5)), "degrees"),
        (lambda: problem_of(measured(WELLS[:, [0, 1, 0]], LOGS[:3])), "well 0 and well 2 give two different exact"),
        (lambda: problem_of(rtqmc.Measurements.from_arrays(WELLS, LOGS)), "not a positive number.*logarithm"),
        (lambda: problem_of(measured(error=-1)), "error is negative"),
        (lambda: problem_of(measured(WELLS[:1])), "1 coordinates, and the mesh is 2D"),
        (lambda: measured(WELLS.T), r"Give \(dim, n\)"),
        (lambda: problem_of(measured(), rtqmc.Sine(3)), "need a covariance"),
        (lambda: problem_of(measured(), exponential(count=3), gevrey=2), "without gevrey"),
        (lambda: problem_of(measured(), base="k"), "unknown name 'k'"),
        (lambda: problem_of(measured(), rtqmc.Gaussian(length=3000)), "so smooth a covariance.*error"),
        (
            lambda: problem_of(measured(CORNER + 300 + INSIDE[:, :9] / 100, LOGS[:9]), rtqmc.Gaussian(length=90)),
            "smooth",
        ),
    ],
)
def test_bad_measurements_are_refused(make, cause):
    with pytest.raises(rtqmc.InputError, match=cause):
        rtqmc.discretize(make())


def close_wells(distance, modes, error=0.0):
    x = [[150, 150 + distance, 480, 820, 600], [420, 420, 130, 390, 300]]
    return problem_of(rtqmc.Measurements.from_arrays(x, [310, 250, 45, 640, 100], error), modes, LOCAL, 100.0)


@pytest.mark.parametrize("distance", [2e-6, 0.01, 0.5])
@pytest.mark.parametrize("modes", [rtqmc.Matern(None, 200), rtqmc.Matern(50, 200), rtqmc.Gaussian(length=200)])
def test_close_wells_that_would_throw_a_smooth_field_far_off_are_named(modes, distance):
    with pytest.raises(rtqmc.InputError, match=f"well 0 and well 1 are {distance:g} apart.*error = 0.05"):
        _ = close_wells(distance, modes).cross_validation


@pytest.mark.slow
def test_close_wells_serve_with_an_error_or_a_rough_covariance(recwarn):
    assert close_wells(0.01, rtqmc.Matern(None, 200), 0.05).cross_validation[0].wells == 5
    assert not recwarn
    with pytest.warns(rtqmc.RtqmcWarning, match="well 0 and well 1 are 0.01 apart, and differ"):
        assert close_wells(0.01, rtqmc.Exponential(length=200)).cross_validation[0].wells == 5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rtqmc.RtqmcWarning")
def test_many_wells_against_a_dense_inverse():
    random = np.random.default_rng(3)
    x, logs = CORNER + random.random((2, 1100)) * [[1000], [600]], random.standard_normal(1100)
    problem = problem_of(measured(x, logs, 0.3), exponential(grid_nodes=4096))
    assert_close(
        logarithms(problem, MESH.centres, np.zeros(256))[0] - np.log(50),
        kriged(MESH.centres, 0.3, wells=x, logs=logs)[0],
        1e-8,
    )
    matrix = REFERENCE.cov_spatial((x[:, :, None] - x[:, None]).reshape(2, -1)).reshape(1100, 1100)
    inverse = np.linalg.inv(matrix + 0.09 * np.eye(1100))
    misses = inverse @ logs / np.diag(inverse)
    assert problem.cross_validation[0].rms_miss == pytest.approx(np.sqrt(np.mean(misses**2)), rel=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rtqmc.RtqmcWarning")
def test_kriging_takes_less_memory_than_its_matrix():
    x = CORNER + np.random.default_rng(3).random((2, 5000)) * [[1000], [600]]
    wells = measured(x, np.zeros(5000), 0.3).boreholes(MESH)
    tracemalloc.start()
    try:
        Kriging(exponential().covariance_on(MESH), wells).precisions()
        assert tracemalloc.get_traced_memory()[1] < 8 * 5000**2
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_repeats_are_fine_if_they_agree_or_have_an_error():
    x = WELLS[:, [0, 1, 0]]
    assert problem_of(measured(x, LOGS[[0, 1, 0]])).cross_validation[0].wells == 2
    assert problem_of(measured(x, LOGS[:3], 0.5)).cross_validation[0].wells == 3


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("East,North,T\n100.5,200,1500.25\n700,50,0.003\n", "utf-8"),
        (
            "W;;\r\n\r\nNORTH;Name;east ;t\r\n200;Süd;100,5;1.500,25\r\n;;;\r\n50;#2;700;3E-03\r\nMean;;400;750\r\n",
            "cp1252",
        ),
        ("East, North, T of all wells\nEast\tNorth\tT\nm\tm\tm2/d\n100,5\t200\t1 500,25\n700\t50\t0,003", "utf-16"),
        ('sep=,\nname,East,North,T\n"a, b\nc",100.5,200,"1,500.25"\n# none here\nd,700,50,.003\n', "utf-8-sig"),
        ("East,North,T\n100.5,200,1500.25\nEast,North,T\n700,50,0.003\n", "ascii"),
        ("T North East\nEast North T\n100.5 200 1500.25\n700 50 0.003\n", "ascii"),
        ("# East North T\n  100.5  200  1500.25\n  700  50  3d-3\n", "ascii"),
    ],
)
def test_files_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "wells.csv").write_bytes(text.encode(encoding))
    wells = rtqmc.Measurements(tmp_path / "wells.csv", x="East", y="North", value="T").boreholes(LOCAL)
    assert (wells.x.tolist(), wells.values.tolist()) == ([[100.5, 700], [200, 50]], [1500.25, 0.003])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y,val\n1,2,3\n", "unknown column 'value'. Did you mean 'val'"),
        ("east,y,value\n1,2,3\n", "unknown column 'x'"),
        ("x,y,value,Value ,VALUE\n1,2,3,4,5\n".replace("value", "vaLue"), "3 columns have the heading"),
        ("x,y,value\n1,2,3\n4,5,<0.1\n", r"wells\.csv: line 3: '<0\.1' is not a number"),
        ("x,y,value\n1,2,3\n4,,5\n", "line 3: a value is missing"),
        ("x,y,value\n1,2,3\n4,5,0\n", "line 3: the value is not a positive number"),
        ("x,y,value\n1,2,3,5\n", "line 2 has 4 fields under 3 headings"),
        ("x,y,value,note\n1,2,3,\n4,5,6,5,\n7,8,9,\n", "line 3 has 5 fields"),
        ("x (m),y (m),T\n1,2,3\n4,5,6\n", r"Choose from 'x \(m\)'"),
        ("x;y;value\n1;2;310\n3;4;1.250\n", "line 3: the '.' in '1.250' may be"),
        ("x;y;value\n1,5;2;1.234\n", "line 2: the '.' in '1.234' may be"),
        ("x,y,value\n1,2,3\n\n1,2,4\n", "line 2 and line 4 give two different exact values"),
        ("x,y,value\n", "0 measurements"),
        ("\n", "empty"),
    ],
)
def test_a_faulty_file_is_refused_by_its_line(tmp_path, text, cause):
    (tmp_path / "wells.csv").write_text(text)
    with pytest.raises(rtqmc.InputError, match=cause):
        problem_of(tmp_path / "wells.csv", mesh=LOCAL)


@pytest.mark.parametrize("last", ["40,50,2,", "9,9,9,Std dev", "# 30,30,3,D", "40,50,2,Mean", "60,90,3,Max"])
def test_rows_that_are_no_wells_are_named(tmp_path, last):
    (tmp_path / "wells.csv").write_text(
        f"x,y,value,name\n10,20,1,Max\n50,90,2,B\n60,40,3,C\n{last}\nSource: a survey\n"
    )
    with pytest.warns(rtqmc.RtqmcWarning, match=r"comments or summaries: line 5\.") as warnings:
        assert rtqmc.Measurements(tmp_path / "wells.csv").boreholes(LOCAL).values.tolist() == [1, 2, 3]
    assert len(warnings) == 1


@pytest.mark.slow
def test_a_study_with_measurements(study, command):
    (study.parent / "wells.csv").write_text("X;Y;T;sd\n0,2;0,3;2,5;0\n0,7;0,6;0,5;0,1\n0,5;0,5;;\n")
    changes = ["--set", 'coefficient.modes={kind="exponential",length=0.3,grid_nodes=9999}', "--out", "out"]
    changes += ["--set", 'coefficient.measurements={file="wells.csv",value="T",error="sd"}']
    for name in ("solve", "run"):
        done = command(name, study, *changes)
        assert "Leave-one-out" in done.out
        assert "Rows read from wells.csv: 2." in done.out
        assert "wells with no value are left out: 1, the first on line 4" in done.err
    assert rtqmc.load_result("out").cross_validation[0].wells == 2
    (study.parent / "wells.csv").write_text("X;Y;T;sd\n0,2;0,3;2,6;0\n0,7;0,6;0,5;0,1\n")
    assert "measurements.digest changed" in command("run", study, *changes).err
