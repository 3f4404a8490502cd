"""Studies as people type them."""

import pytest

import rtqmc

PLAIN = """
[mesh]
builtin = "flow-cell"
[coefficient]
kind = "lognormal"
quantity = "conductivity"
base = { domain = "1 + sin(pi * x)" }
modes = { kind = "matern", count = 4, length = 2.0, smoothness = inf }
[problem]
dirichlet = { inlet = 1.0, outlet = 0.0 }
[scheme]
name = "ldg-h"
tau = "auto"
solver = "superlu"
[sampling]
rule = "lattice"
lattice = "default"
tent = true
points = 2
shifts = 2
levels = 1
[outputs]
discharge = { kind = "outflow", boundary = "outlet" }
head = { kind = "average", of = "u", region = "domain" }
"""


def means(path):
    result = rtqmc.read_study(path, {"sampling.mesh_check": False}).run()
    return [estimate.mean for estimate in result.outputs.values()]


@pytest.fixture(scope="module")
def plain_means(tmp_path_factory):
    (path := tmp_path_factory.mktemp("plain") / "plain.toml").write_text(PLAIN)
    return means(path)


def with_values(change):
    lines = (line.partition(" = ") for line in PLAIN.splitlines())
    text = "\n".join(key + equals + change(value) for key, equals, value in lines)
    for key in ("kind", "count", "length", "smoothness", "boundary", "of", "region"):
        text = text.replace(change(f"{key} ="), f"{key} =")
    return text.encode()


@pytest.mark.slow
@pytest.mark.parametrize(
    "typed",
    [
        with_values(str.upper),
        with_values(str.title),
        PLAIN.replace("matern", "Matérn").encode(),
        PLAIN.replace("matern", "Matérn").encode("cp1252"),
        PLAIN.replace(" ", "\xa0").encode(),
        PLAIN.replace('"ldg-h"', '" ldg‑h\xa0"').encode(),
        "# Größe in m², “quoted”\n".encode("cp1252") + "# Köln\n".encode() + PLAIN.encode(),
    ],
    ids=["upper", "title", "accent", "accent in a code page", "no-break spaces", "padded", "comment in a code page"],
)
def test_spelling_does_not_change_the_result(typed, plain_means, tmp_path):
    (tmp_path / "typed.toml").write_bytes(typed)
    assert means(tmp_path / "typed.toml") == plain_means


def test_names_and_text_in_quotes_are_left_as_typed(tmp_path):
    (tmp_path / "a.toml").write_text(PLAIN + '"x =\xa0TRUE" = { kind = "energy" }  # it\'s = TRUE', encoding="utf-8")
    assert "x =\xa0TRUE" in rtqmc.read_study(tmp_path / "a.toml").outputs


@pytest.mark.slow
@pytest.mark.usefixtures("blank_pictures")
def test_flags_work_in_any_case(study, command):
    arguments = "--mesh", "Flow-Cell", "--lattice", "CBC", "--set", "sampling.levels=AUTO", "--tolerance", 1, "--json"
    assert command("run", study, "--scheme", "RT-H", *arguments).json["study"]["scheme"]["name"] == "rt-h"
    assert command("solve", study, "--scheme", "P1").status == 0


def test_names_that_differ_only_in_case_stay_apart():
    mesh = rtqmc.builtin_mesh("interval").with_regions({"Sand": lambda x: x[0] < 0.25, "sand": lambda x: x[0] > 0.5})
    assert (len(mesh.region("Sand")), len(mesh.region("sand"))) == (8, 16)
    with pytest.raises(rtqmc.InputError, match="unknown region 'SAND'"):
        mesh.region("SAND")


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        ("scheme.name=hdg", "Did you mean 'ldg-h'?"),
        ("outputs.p={kind='average',of='u',region='inlet'}", "'inlet' is a boundary, and a region is needed"),
        ("problem.dirichlet={domain=1}", "'domain' is a region, and a boundary is needed"),
    ],
)
def test_the_advice_for_a_wrong_name(study, command, change, advice):
    assert advice in command("run", study, "--set", change).err
