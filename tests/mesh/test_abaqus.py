from pathlib import Path

import meshio
import numpy as np
import pytest
import skfem

from rtqmc import InputError, as_mesh, read_mesh

FAULTS = Path(__file__).parents[1] / "data" / "faults"
SETS = """*Node
1, 0, 0
2, 1, 0
** a comment
3, 1, 1
*Node
9, 0, 1
*Element, type=CPE3
5, 1, 2, 3
*Element, type=CPE3, elset="upper, left"
6, 1, 3, 9
*Elset, elset=lower
5
*Elset, elset=both, generate
5, 6, 1
*Elset, elset=again
LOWER, 6
"""
# Two cells, of areas 1 and 2, in the rectangle (0, 3) × (0, 1).
NODE_LINES = "1, 0, 0\n2, 1, 0\n3, 3, 0\n4, 0, 1\n5, 1, 1\n6, 3, 1\n"
ELEMENT_LINES = "1, 1, 2, 5, 4\n2, 2, 3, 6, 5\n"
NODES = f"*Node\n{NODE_LINES}"
STRIP = f"{NODES}*Element, type=CPE4\n{ELEMENT_LINES}"
CUBE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
SQUARE = CUBE[:4]
TRIANGLE = [(0, 0, 0), (1, 0, 0), (0, 1, 0)]
TETRAHEDRON = [*TRIANGLE, (0, 0, 1)]


@pytest.fixture
def read(tmp_path, read_file):
    def read(text, files=None):
        for name, contents in (files or {}).items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(contents)
        return read_file("a.inp", text)

    return read


def instance(name="A", data="", part="P"):
    return f"*Instance, name={name}, part={part}\n{data}*End Instance\n"


def model(assembly, part=STRIP, other_parts=""):
    return f"*Part, name=P\n{part}*End Part\n{other_parts}*Assembly, name=Assembly\n{assembly}*End Assembly\n"


def one_element(kind, points):
    nodes = "".join(f"{number}, {x}, {y}, {z}\n" for number, (x, y, z) in enumerate(points, 1))
    return f"*Node\n{nodes}*Element, type={kind}\n1, {', '.join(str(n + 1) for n in range(len(points)))}\n"


def regions(mesh):
    return pytest.approx(mesh.summary()["regions"])


def boundaries(mesh):
    return pytest.approx(mesh.summary()["boundaries"])


def notes(mesh):
    return " ".join(mesh.repairs)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("continuation", {"all": 2}),
        ("fortran_exponent", {}),
        ("instance_dot", {"s": 1, "t": 1}),
        ("refpoint", {}),
        ("zero_translation", {}),
        ("set_scope", {"Part-1-1.Set-1": 1, "Set-2": 1, "Set-1": 1}),
    ],
)
def test_sound_files_load(name, expected):
    mesh = read_mesh(FAULTS / f"abaqus_{name}.inp")
    assert (mesh.cell_count, mesh.cell_type, mesh.measure) == (2, "quadrilateral", pytest.approx(2))
    assert regions(mesh) == expected


def test_generate_may_be_abbreviated():
    assert regions(read_mesh(FAULTS / "abaqus_abbrev_generate.inp")) == {"all": 5}


@pytest.mark.parametrize(
    ("name", "cause"), [("axisymmetric", "CAX4P is axisymmetric"), ("indented_include", "more.inp is missing")]
)
def test_unusable_files_are_refused_by_name(name, cause):
    with pytest.raises(InputError, match=cause):
        read_mesh(FAULTS / f"abaqus_{name}.inp")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("*Node", "  *nOdE , nset = all"),
        ("*Node", "\t*N ODE"),
        ("*Node", "*Nod, nset=all,"),
        ("*Node", "*Heading\nA dam, 2 * 3 m\n1, 2\n*Preprint, echo=NO\n*Node"),
        ("*Element, type=CPE4", "*ELEM, TY = cpe 4"),
        ("*Element, type=CPE4", "*Element,\n** a comment\n  type=CPE4,"),
        ("*Elset, elset=s\n2", "*Elset,\n elset=s,\n gener\n2, 2"),
        ("*Elset, elset=s\n2", '*Els, els="s",\n2,,\n\n'),
        ("3, 3, 0", "3, 0.3D+1, 0.d0"),
        ("3, 3, 0", "3, 30.-1"),
        ("4, 0, 1", "4,, 1.,,0,0,1\n  ** indented\n"),
        ("2, 2, 3, 6, 5", "2, 2, 3,\n** a comment\n 6, 5,"),
        ("s\n2\n", "s\n2\n*Step\n*Node Print\nU\n*El File\nS\n*Element Output\nS\n*End Step"),
        ("s\n2\n", "s\n2\n*Parameter\nk = 1\n*Permeability\n<k>\n** no line end"),
        ("\n", "\r"),
    ],
)
def test_spellings_that_change_nothing(read, old, new):
    text = STRIP + "*Elset, elset=s\n2\n"
    mesh = read(text.replace(old, new))
    assert mesh.digest == read(text).digest
    assert not mesh.repairs


def test_sets_reach_the_right_cells(read):
    expected = {"upper, left": [1], "lower": [0], "both": [0, 1], "again": [0, 1]}
    assert {name: cells.tolist() for name, cells in read(SETS).regions.items()} == expected


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ("*Elset, elset=Sand\n1\n*Elset, elset=SAND\n2\n", {"Sand": 3}),
        ("*Elset, elset=a\n1\n*Elset, elset=b\na\n*Elset, elset=a\na, 2\n", {"a": 3, "b": 1}),
        ("*Elset, elset=a\nb\n*Elset, elset=c\na\n*Elset, elset=b\n2\n", {"a": 2, "b": 2, "c": 2}),
        ('*Elset, elset="a 1"\n1\n*Elset, elset=a1\n2\n*Elset, elset=c\n"A 1"\n', {"a 1": 1, "a1": 2, "c": 1}),
        ("*Elset, elset=a.b\n1\n*Elset, elset=c,\na.b\n", {"a.b": 1, "c": 1}),
        ("*Elset, elset=a, generate\n2, 900000000000, 2\n*Elset, elset=empty\n", {"a": 2}),
    ],
)
@pytest.mark.parametrize("sets_first", [False, True])
def test_ways_to_define_sets(read, cards, expected, sets_first):
    assert regions(read(cards + STRIP if sets_first else STRIP + cards)) == expected


def test_a_set_for_each_of_many_blocks(read):
    nodes = "".join(f"{n}, {n * n}\n" for n in range(1, 302))
    blocks = "".join(f"*Element, type=DC1D2, elset=e{n}\n{n}, {n}, {n + 1}\n" for n in range(1, 301))
    assert regions(read(f"*Node\n{nodes}{blocks}")) == {f"e{n}": 2 * n + 1 for n in range(1, 301)}


def test_sets_that_cannot_fit_in_memory_are_refused(read, monkeypatch):
    monkeypatch.setattr("rtqmc.base.memory.machine_memory", lambda: 10**7)
    nodes = "".join(f"{n}, {n}\n" for n in range(1, 2002))
    elements = "".join(f"{n}, {n}, {n + 1}\n" for n in range(1, 2001))
    with pytest.raises(InputError, match="holding the sets"):
        read(f"*Node\n{nodes}*Element, type=T2D2\n{elements}*Elset, elset=a, generate\n" + "1, 2000\n" * 600)


def test_each_instance_has_its_own_numbers_and_sets(read):
    assembly = (
        instance("A")
        + instance('"B 1"', "3, 0, 0\n*Elset, elset=own\n2\n")
        + '*Elset, elset=mixed\na.2, "B 1".s\n*Elset, elset=full\nAssembly.A.s\n*Elset, elset=s, instance="b 1"\n2\n'
    )
    mesh = read(model(assembly, STRIP + "*Elset, elset=s\n1\n"))
    expected = {"A.s": [0], "B 1.s": [2], "own": [3], "mixed": [1, 2], "full": [0], "s": [3]}
    assert {name: cells.tolist() for name, cells in mesh.regions.items()} == expected
    assert mesh.vertex_count == 10


@pytest.mark.parametrize(
    ("data", "bounds"),
    [
        ("10., 20.\n", [[10, 20], [13, 21]]),
        ("1, 0, 0\n0, 0, 0, 0, 0, 2, 90\n", [[-1, 1], [0, 4]]),
        ("0, 0, 0\n3, 0, 0, 3, 0, 1, -90\n", [[3, 0], [4, 3]]),
        ("\n0, 0, 0, 0, 0, 1, 180\n", [[-3, -1], [0, 0]]),
    ],
)
def test_an_instance_is_translated_and_then_rotated(read, data, bounds):
    assert np.allclose(read(model(instance(data=data))).bounds, bounds)


def test_an_instance_may_be_turned_into_another_plane(read):
    assert "x-z plane" in notes(read(model(instance(data="0, 0, 0\n0, 0, 0, 1, 0, 0, 90\n"))))


def test_the_mesh_may_be_defined_in_the_instance(read):
    mesh = read(model(instance(data="1, 0, 0\n" + STRIP) + "*Elset, elset=s\n2\n", part=""))
    assert np.allclose(mesh.bounds, [[1, 0], [4, 1]])
    assert regions(mesh) == {"s": 2}


def test_parts_without_an_assembly_are_read_in_place(read):
    assert regions(read(f"*Part, name=P\n{STRIP}*Elset, elset=s\n2\n*End Part\n")) == {"s": 2}


def test_spare_parts_tools_and_point_elements_are_left_out(read):
    spare = f"*Part, name=Spare\n{one_element('CAX4', SQUARE)}*End Part\n"
    tool = f"*Part, name=Tool\n{one_element('R2D2', [(0, 5, 0), (1, 5, 0)])}*Elset, elset=t\n1\n*End Part\n"
    points = (
        "*Node\n1, 9, 9, 9\n*Element, type=MASS, elset=m\n1, 1\n*Element, type=CONN2D2\n2, A.1,\n3, , A.2\n"
        "*Elset, elset=s\n1, 2, A.2\n"
    )
    mesh = read(model(instance() + instance("Punch", part="Tool") + points, other_parts=spare + tool))
    assert (regions(mesh), boundaries(mesh)) == ({"s": 2}, {})
    assert all(word in notes(mesh) for word in ("'Spare'", "'Punch'", "MASS", "CONN2D2"))


@pytest.mark.parametrize(
    ("system", "bounds"),
    [
        ("", [[0, 0], [3, 1]]),
        ("5, 6, 0\n", [[5, 6], [8, 7]]),
        ("5, 6, 0, 5, 8, 1\n", [[4, 6], [5, 9]]),
        ("0, 0, 0, 0, 1, 0\n1, 1, 0\n", [[0, 0], [1, 3]]),
    ],
)
def test_a_local_system_holds_until_the_next(read, system, bounds):
    assert np.allclose(read(f"*System\n9, 9, 9\n*System\n{system}{STRIP}*System\n7, 7, 7\n").bounds, bounds)


def test_cylindrical_coordinates(read):
    mesh = read("*Node, system=C\n1, 0, 0\n2, 2, 0\n3, 3, 90\n*Element, type=CPS3\n1, 1, 2, 3\n")
    assert mesh.vertices.tolist() == [[0, 2, 0], [0, 0, 3]]


@pytest.mark.parametrize(
    ("text", "files"),
    [
        (" *Include, input=m.inp", {"m.inp": STRIP}),
        ('*INC, INP="sub\\My Mesh.INP"\n', {"sub/my mesh.inp": STRIP}),
        ("*Node, input=n\n*Element, type=CPE4, input=e\n", {"n": NODE_LINES, "e": ELEMENT_LINES}),
        (NODES + "*Element, type=CPE4\n*Include, input=e\n2, 2, 3, 6, 5\n", {"e": "1, 1, 2, 5, 4\n"}),
        ("*Include, input=sub/a\n", {"sub/a": "*Include, input=sub/b\n", "sub/b": STRIP}),
        ("*Include, input=sub/a\n", {"sub/a": "*Include, input=b\n", "sub/b": STRIP}),
        (STRIP + "*Include, input=m\n*Include, input=m\n", {"m": "*Material, name=m\n*Density\n1."}),
        (STRIP + "*Step\n*Include, input=lost_loads.inp\n*End Step\n", {}),
    ],
)
def test_included_files_are_followed(read, text, files):
    assert read(text, files).digest == read(STRIP).digest


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({}, "the file b is missing"),
        ({"b/c": ""}, "the file b is missing"),
        ({"b": "*Include, input=a.inp\n"}, "includes itself"),
        ({"b": "7, 1.2"}, "INPUT=b: the file stops within a line"),
        ({"b": "abc\0"}, "not a text file"),
        ({"b": "words " * 1000 + "\n"}, "not a number"),
        ({"b" + "b" * n: f"*Include, input=bb{'b' * n}\n" for n in range(30)}, "nested 20 deep"),
    ],
)
def test_faults_in_included_files(read, files, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(STRIP + "*Node\n*Include, input=b\n", files)
    assert str(refusal.value).count("words") < 5


@pytest.mark.parametrize(
    ("kinds", "points", "measure"),
    [
        ("CPE4P CPE4RPH CPS4I CPEG4HT DC2D4 DCC2D4D AC2D4R S4R5 DS4 M3D4R SFM3D4", SQUARE, 1),
        ("CPE6MP CPS6M DC2D6 STRI65 S6", [*TRIANGLE, (0.5, 0, 0), (0.5, 0.5, 0), (0, 0.5, 0)], 0.5),
        ("C3D8P C3D8RPH C3D8IH DC3D8E DCC3D8 EC3D8R SC8R F3D8", CUBE, 1),
        ("C3D4P C3D4H DC3D4", TETRAHEDRON, 1 / 6),
        ("T2D3H B22 B32R DC1D3 PIPE32", [(0, 0, 0), (1, 0, 0), (2, 0, 0)], 2),
        ("B21H B23 B31", [(0, 0, 0), (2, 0, 0)], 2),
        ("B31 B33H", [(0, 0, 0), (2, 0, 0), (1, 0, 0)], 2),
    ],
)
def test_element_families(read, kinds, points, measure):
    for kind in kinds.split():
        assert read(one_element(kind, points)).measure == pytest.approx(measure)


@pytest.mark.parametrize("fem", [skfem.MeshLine1, skfem.MeshTri1, skfem.MeshQuad1, skfem.MeshTet1, skfem.MeshHex1])
def test_what_meshio_writes(fem, tmp_path):
    mesh = as_mesh(fem().refined())
    meshio.write(tmp_path / "a.inp", mesh.to_meshio())
    assert np.allclose(read_mesh(tmp_path / "a.inp").centres, mesh.centres)


@pytest.mark.parametrize(
    ("kind", "points", "prefix", "centres"),
    [
        ("DC1D2", CUBE[:2], "END", [[0], [1]]),
        ("CPE3", TRIANGLE, "S", np.array([[1, 0], [1, 1], [0, 1]]) / 2),
        ("CPE4P", SQUARE, "S", np.array([[1, 0], [2, 1], [1, 2], [0, 1]]) / 2),
        ("S4R", SQUARE, "E", np.array([[1, 0], [2, 1], [1, 2], [0, 1]]) / 2),
        ("C3D4", TETRAHEDRON, "S", np.array([[1, 1, 0], [1, 0, 1], [1, 1, 1], [0, 1, 1]]) / 3),
        ("C3D8", CUBE, "S", np.array([[1, 1, 0], [1, 1, 2], [1, 0, 1], [2, 1, 1], [1, 2, 1], [0, 1, 1]]) / 2),
    ],
)
def test_faces_are_numbered_as_in_abaqus(read, kind, points, prefix, centres):
    surfaces = "".join(f"*Surface, name=f{n}\n1, {prefix}{n + 1}\n" for n in range(len(centres)))
    mesh = read(one_element(kind, points) + surfaces)
    found = [mesh.vertices[:, mesh.fem.facets[:, mesh.boundary(f"f{n}")]].mean(axis=1) for n in range(len(centres))]
    assert np.allclose(np.hstack(found).T, centres)


def test_surfaces_of_parts_and_of_the_assembly(read):
    part = STRIP + "*Elset, elset=all\n1, 2\n*Surface, type=ELEMENT, name=top\nall, S3\n*Surface, name=out\nall,\n"
    assembly = instance() + (
        "*Elset, elset=_top_S3, internal, instance=A\n2,\n*Surface, type=elem, name=top\n_top_S3, s3\n"
        "*Surface, name=cut\nA.1, S2\nA.2, S4\n*Surface, name=free\nA.1\n"
        "*Surface, name=rest, combine=DIFFERENCE\nA.out, top\n"
    )
    expected = {"A.top": 3, "out": 8, "top": 2, "cut": 1, "free": 3, "rest": 6}
    assert boundaries(read(model(assembly, part))) == expected


def test_a_surface_on_triangles_and_collapsed_quadrilaterals(read):
    cells = "*Element, type=CPE4, elset=e\n1, 1, 2, 5, 4\n2, 2, 3, 6, 6\n*Element, type=CPE3, elset=e\n3, 2, 6, 5\n"
    assert boundaries(read(NODES + cells + "*Surface, name=out\ne\n")) == {"out": 8}


def test_a_surface_is_not_merged_with_a_set_of_its_name(read):
    mesh = read(STRIP + "*Element, type=T2D2, elset=side\n3, 1, 4\n*Surface, name=side\n2, S1\n")
    assert boundaries(mesh) == {"side": 1, "side.surface": 2}


@pytest.mark.parametrize(
    ("cards", "note"),
    [
        ("*Nset, nset=left\n1, 4\n", "node sets (*NSET) 'left'"),
        ("*Surface, name=s, type=NODE\n1, 1.\n", "'s': it is of type 'NODE'"),
        ("*Surface, name=s, type=SEGMENTS\nSTART, 0, 0\n", "'SEGMENTS'"),
        ("*Surface, name=s\n1, S1\n2, S5\n", "'S5' is not a facet"),
        ("*Surface, name=s\n1, SPOS\n", "'SPOS' is not a facet"),
        ("*Surface, name=s\nlost, S1\n", "not defined"),
        ("*Surface, name=s\n7, S1\n", "not defined"),
        ("*Surface, name=s\n", "no faces"),
        ("*Surface, name=s, crop\nt\n", "CROP"),
        ("*Surface, name=s, combine=UNION\nt, u\n", "combines"),
        ("*Element, type=R2D2\n3, 1, 6\n*Surface, name=s\n3, SPOS\n", "not cells"),
        ("*Element, type=CINPE4\n3, 3, 6, 7, 8\n", "CINPE4"),
        ("*Elset, elset=s, colour=red\n1\n", "'COLOUR'"),
        ("*Elset, elset=s, generate\n1, 3\n", "ranges of the sets 's'"),
        ("*Tie, name=t\na, b\n", "*TIE"),
        ("*Material, name=m\n*Density\n1.", "stops within a line"),
    ],
)
def test_what_is_ignored_is_noted(read, cards, note):
    mesh = read(STRIP + cards)
    assert note in notes(mesh)
    assert (mesh.measure, dict(mesh.boundaries)) == (pytest.approx(3), {})


def test_the_last_definition_of_a_node_holds(read):
    mesh = read(STRIP + "*Node\n6, 3, 2\n")
    assert mesh.measure == pytest.approx(4)
    assert "node 6" in notes(mesh)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *((f"{STRIP}*{word}\n1, 2\n", word) for word in ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")),
        ("*Import, update=no\nsoil\n", "IMPORT"),
        ("*Symmetric Model Generation, revolve\n", "SYMMETRIC MODEL GENERATION"),
        (model("*Instance, instance=A, library=old\n*End Instance\n"), "earlier analysis"),
        ("*Parameter\nw = 3\n" + STRIP.replace("3, 3, 0", "3, <w>, 0"), "<w> stands for a .PARAMETER"),
        (model(instance(data="<dx>, 0, 0\n")), "<dx>"),
        (STRIP.replace("*Node", "*Node, system=S"), "coordinate system"),
        *((STRIP.replace("CPE4", kind), "axisymmetric") for kind in ("CAX4", "DCAX4", "CGAX4R", "CAXA41", "SAX1")),
        (STRIP.replace("CPE4", "COH2D4P"), "cohesive"),
        (STRIP.replace("CPE4", "U1"), "user element"),
        (STRIP.replace("CPE4", "XYZ4"), "'XYZ4' are not supported"),
        (STRIP.replace("CPE4", "CPE3"), "every line gives 4"),
        (STRIP.replace(", type=CPE4", ""), "TYPE is missing"),
        (STRIP + "*Element, type=T2D2\n2, 1, 2\n", "element 2 is defined twice"),
        (STRIP + "*Elset, elset=a\nlost\n", "'lost' is used but never defined"),
        (STRIP + "*Elset, elset=a\nb\n*Elset, elset=b\na\n", "defined by each other"),
        (STRIP + "*Elset, elset=a, generate\n2, 1\n", "not a range"),
        (model(instance(part="Q")), "part 'Q' is not defined"),
        (model(instance() + instance()), "used twice"),
        (model(instance() + "*Elset, elset=a, instance=B\n1\n"), "instance is not defined"),
        (model(instance(data="0, 0, 0\n1, 1, 1, 1, 1, 1, 30\n")), "do not define an axis"),
        (model(instance(data="0, 0, 0\n0, 0, 0, 0, 0, 1e300, 30\n")), "beyond"),
        (NODES + "*Element, type=SPRINGA\n1, 1, 2\n", "only elements such as"),
        ("[JUNCTIONS]\nJ1 10 0\n", "EPANET"),
    ],
)
def test_refusals_name_the_cause_and_claim_no_damage(read, text, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(text)
    assert "damaged" not in str(refusal.value).partition("a.inp")[2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SETS.rstrip(), "truncated"),
        (SETS + "*Elset, elset=sa", "truncated"),
        (NODES, "truncated"),
        (SETS.replace("6, 1, 3, 9", "6, 1, 3"), "does not have 3 nodes"),
        (STRIP.replace("5, 4\n2, 2", "5\n4, 2, 2"), "element 1 of type CPE4 does not have 4 nodes"),
        (STRIP.replace("6, 3, 1\n", ""), "node 6 is used but never defined"),
        (STRIP.replace("6, 3, 1\n", "6.5, 3, 1\n"), "6.5 cannot be the number"),
        (STRIP + "*Elset, elset=a\n3\n", "element 3 is used but never defined"),
        (SETS + "*Instance, name=a\n5., 0., 0.\n", "no .END INSTANCE"),
    ],
)
def test_damage_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_model_cut_in_its_part_or_assembly_is_refused(read):
    text = model(instance(data="1, 0, 0\n") + "*Elset, elset=s, instance=A\n1, 2\n")
    in_part = range(1, text.index("*End Part") + len("*End"))
    in_assembly = range(text.index("*Assembly") + len("*Ass"), text.index("*End Assembly") + len("*End"))
    for length in [*in_part, *in_assembly]:
        with pytest.raises(InputError, match="truncated"):
            read(text[:length])


def test_a_file_cut_between_elements_is_noticed(read, tmp_path):
    meshio.write(tmp_path / "a.inp", as_mesh(skfem.MeshTri1().refined(4)).to_meshio())
    lines = (tmp_path / "a.inp").read_text().splitlines(keepends=True)
    with pytest.raises(InputError, match="truncated"):
        read("".join(lines[:-400]))
