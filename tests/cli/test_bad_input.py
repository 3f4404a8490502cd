"""Status 2, one message with the place, the cause and the mend, and nothing written."""

from pathlib import Path

import pytest
import skfem
from support import REFERENCE, fixed, with_ends

import rtqmc

HOLES = f"mesh.file='{REFERENCE / 'holes.msh'}'"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (["sampeling.points=4"], ["Did you mean 'sampling'"]),
        (["sampling.piont=4"], ["[sampling]", "Did you mean 'points'"]),
        (["sampling.points=100"], ["64 or 128"]),
        (["sampling.points=2097152"], ["at most 1,048,576"]),
        (["sampling.points='many'"], ["whole number"]),
        (["sampling.shifts=1"], ["at least 2"]),
        (["sampling.tent=1"], ["true or false"]),
        (["sampling.lattice=cbd"], ["no such file", '"cbc"']),
        (["sampling.levels=auto"], ["Give a tolerance"]),
        (["sampling.tolerance=nan"], ["finite number above 0"]),
        (["mesh.refine=15"], ["[mesh]", "Refine fewer times"]),
        (["mesh.builtin=sqare"], ["Did you mean 'square'"]),
        (["mesh.file=3"], ["path in quotes"]),
        (["mesh=3"], ["Give a table"]),
        (["coefficient={kind='lognormal',modes=[1]}"], ["'quantity' is missing", "conductivity"]),
        (["coefficient.quantity=transmissivity"], ['Give "conductivity"']),
        (["coefficient.modes=[]"], ["leave modes out"]),
        (["coefficient.kind=normal"], ["Did you mean 'lognormal'"]),
        (["coefficient.base=-4"], ["base is -4", "positive"]),
        (["coefficient.base='x - 0.01'"], ["base is", "positive"]),
        (["coefficient.gevrey=1"], ["above 1"]),
        (["coefficient.modes=7"], ["modes must be a table"]),
        (["coefficient.modes.count=3000"], ["only 2,048 dimensions"]),
        (["coefficient.modes.count=1000000000"], ["from 1 to 20000"]),
        (["coefficient.modes.length=1"], ["modes", "unknown key 'length'"]),
        (["coefficient.kind=affine", "coefficient.base=0.1"], ["can fall to", "Raise base"]),
        ([HOLES, "coefficient.base={sand=1}"], ["no value", "'clay'"]),
        ([HOLES, "problem.source={sand=1,cley=2}"], ["Did you mean 'clay'"]),
        (["problem.source='__import__(\"os\").getpid()'"], ["source"]),
        (["problem.source='1 / (x - x)'"], ["source is inf", "finite"]),
        (["problem.source='z'"], ["source", "z"]),
        (["problem.dirichlet={}"], ["no Dirichlet facet"]),
        (["problem.dirichlet={inelt=1}"], ["Did you mean 'inlet'"]),
        (["problem.neumann={inlet=1}"], ["dirichlet.inlet and neumann.inlet", "two conditions"]),
        (["problem.dirichlet=0", "problem.neumann={walls=1}"], ["two conditions", "by boundary name"]),
        (["problem.neumann=1"], ["Give a table"]),
        (["scheme.name=ldg"], ["Did you mean", "'ldg-h'"]),
        (["scheme.degree=5"], ["no rt of degree 5", "rt:0 to 4"]),
        (["scheme.tau=0"], ["tau is 0"]),
        (["scheme.quadrature=99"], ["from 0 to 30"]),
        (["outputs={}"], ["no outputs"]),
        (["outputs.p={of='u'}"], ["outputs.p", "needs a kind"]),
        (["outputs.p={kind='point',of='u',at=[2,2]}"], ["outputs.p", "outside the mesh"]),
        (["outputs.p={kind='point',of='u',at=[0.5]}"], ["1 coordinates", "2D"]),
        (["outputs.p={kind='average',of='head'}"], ["'u', 'gradient', 'flux'"]),
        (["outputs.p={kind='average',of='u',region='clay'}"], ["unknown region 'clay'"]),
        (["outputs.p={kind='average',of='u',region=[[2,2],[3,3]]}"], ["outside the mesh"]),
        (["outputs.p={kind='field',of='u',region=[[1,1],[0,0]]}"], ["lower corner"]),
        (["outputs.discharge.boundary=outlte"], ["Did you mean 'outlet'"]),
    ],
)
def test_a_faulty_study(study, command, changes, words):
    done = command("run", study, "--json", *(f"--set={change}" for change in changes))
    assert (done.status, done.out) == (2, "")
    (message,) = done.err.splitlines()
    assert all(word in message for word in ("small.toml", *words)), message
    assert list(Path().iterdir()) == [Path(study.name)]


@pytest.mark.parametrize(
    ("old", "new", "mend"),
    [
        ('"x"', "x * y", "quotes"),
        ("1.0\nmodes", "1,5\nmodes", "decimal point"),
        ('"x"', "“x”", "in place of"),
        ('"x"', '"C:\\mesh"', "single quotes"),
    ],
)
def test_a_typing_error_names_its_line(study, command, old, new, mend):
    study.write_text(study.read_text().replace(old, new), encoding="utf-8")
    done = command("run", study)
    assert done.status == 2
    assert all(word in done.err for word in ("small.toml", "line ", mend)), done.err


@pytest.mark.parametrize(
    ("text", "cause"), [("1\n2\n", "has 2 parameters"), ("1\n0,5\n1\n1\n", "line 2"), ("1\n1\nnan\n1", "line 3")]
)
def test_a_faulty_y_file(study, command, text, cause):
    Path("y.txt").write_text(text)
    done = command("solve", study, "--y", "y.txt")
    assert done.status == 2
    assert cause in done.err


def test_other_faults_on_the_command_line(study, command):
    for arguments, cause in [
        (("run", "absent.toml"), "no such file"),
        (("run", REFERENCE / "holes.msh"), "a mesh, not a study"),
        (("run", study, "--set", "seed"), "section.key=TOML_VALUE"),
        (("run", study, "--out", study), "cannot be written"),
        (("paper", "afine"), "Did you mean 'affine'"),
        (("compare", study, "--schemes", "rt,bdm:5"), "--schemes"),
    ]:
        done = command(*arguments)
        assert (done.status, cause in done.err) == (2, True), done.err


def test_a_part_without_dirichlet_data_and_a_flux_on_an_interior_line():
    square = skfem.MeshTri().refined(1)
    mesh = with_ends(square + square.translated((2.0, 0.0))).with_boundaries({"cut": lambda x: x[0] == 0.5}, True)
    with pytest.raises(rtqmc.InputError, match=r"part of the domain around \(2\."):
        rtqmc.Problem(mesh, fixed(), dirichlet={"inlet": 0})
    with pytest.raises(rtqmc.InputError, match="inside of the domain"):
        rtqmc.Problem(mesh, fixed(), dirichlet={"inlet": 0, "outlet": 0}, neumann={"cut": 1})
