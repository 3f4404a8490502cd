"""Coincident nodes: a seam between separate parts is closed, and a crack within one part stays open."""

import numpy as np
import pytest
from support import DATA, DISTINCT_ON_TRIANGLES, FAULTS, FLOW, box_mesh, fixed, is_conservative, with_ends

import rtqmc

PILE = FAULTS / "sheet_pile.toml"


def cut(mesh, *cuts, merge=None):
    """Each of `cuts` gives some cells, chosen by their centres, their own copies of some vertices."""
    vertices, cells = mesh.vertices, mesh.to_meshio().cells[0].data.T.copy()
    for has_copies, is_copied in cuts:
        moved = has_copies(mesh.centres) & is_copied(vertices)[cells]
        cells[moved] += vertices.shape[1]
        vertices = np.hstack([vertices, vertices])
    return with_ends(rtqmc.Mesh.from_arrays(vertices, cells, cell_type=mesh.cell_type, merge=merge))


def flow_across_the_middle(mesh, scheme="rt"):
    """Through the plane x = 0.5, above and below y = 0.25."""
    solution = rtqmc.discretize(rtqmc.Problem(mesh, fixed(), dirichlet=FLOW), scheme).solve()
    x = mesh.vertices[:, mesh.fem.facets].mean(axis=1)
    return [np.abs(solution.facet_flux[(x[0] == 0.5) & side]).sum() for side in (x[1] > 0.25, x[1] < 0.25)]


CRACK = (lambda x: x[0] > 0.5, lambda x: (x[0] == 0.5) & (x[1] > 0.25))
SEAM = (lambda x: x[1] > 0.625, lambda x: x[1] == 0.625)


@pytest.mark.parametrize("scheme", DISTINCT_ON_TRIANGLES)
def test_a_sheet_pile_of_half_the_depth_lets_half_through(scheme):
    study = rtqmc.read_study(PILE, {"scheme.name": scheme})
    solution = study.discretize().solve()
    assert rtqmc.Energy()(solution) == pytest.approx(0.5, abs=0.035)
    assert not is_conservative(scheme) or study.outputs["seepage"](solution) == pytest.approx(0.5, abs=0.035)
    assert study.problem.mesh.summary()["boundaries"]["pile"] == pytest.approx(10)


def test_the_crack_survives_refinement_and_merge_closes_it():
    def seepage(changes):
        study = rtqmc.read_study(PILE, changes)
        return study.outputs["seepage"](study.discretize().solve())

    coarse = seepage({})
    assert 0.5 - seepage({"mesh.refine": 2}) < (0.5 - coarse) / 3
    assert seepage({"mesh.merge": False}) == coarse
    assert seepage({"mesh.merge": True}) > 1.5


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_crack_stays_open_on_any_cell(cell):
    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    whole = rtqmc.box_mesh([[0] * dim, [1] * dim], [4, 4, 2][:dim], cell)
    above, below = flow_across_the_middle(cut(whole, CRACK))
    assert above < 1e-12 < 0.3 < below
    assert cut(whole, CRACK, merge=True).vertex_count == whole.vertex_count


@pytest.mark.parametrize(("cell", "dim"), [("triangle", 2), ("hexahedron", 3)])
def test_a_crack_keeps_both_sides_apart_where_it_crosses_a_seam(cell, dim):
    whole = rtqmc.box_mesh([[0] * dim, [1] * dim], [2, 8, 2][:dim], cell)
    slit = (lambda x: x[0] > 0.5, lambda x: (x[0] == 0.5) & (x[1] > 0.25) & (x[1] < 0.875))
    alone, both = cut(whole, slit), cut(whole, SEAM, slit)
    assert both.vertex_count == alone.vertex_count == whole.vertex_count + 4 * 3 ** (dim - 2)
    assert flow_across_the_middle(both, "p1") == pytest.approx(flow_across_the_middle(alone, "p1"))


def test_separate_parts_stay_apart_on_request():
    path = DATA / "awkward-meshes" / "unfused_41.msh"
    assert rtqmc.read_mesh(path).parts.max() == 0
    apart = rtqmc.read_mesh(path, merge=False)
    solution = rtqmc.discretize(rtqmc.Problem(apart, fixed(), dirichlet=FLOW, source=1.0)).solve()
    assert rtqmc.Outflow("outlet")(solution) == pytest.approx(1.0)  # just its own part's source


def test_a_line_with_nodes_of_its_own_names_both_sides():
    cracked = cut(box_mesh("triangle", 4), CRACK)
    vertices = np.hstack([cracked.vertices, [[0.5, 0.5], [0.75, 1.0]]])
    line = [[cracked.vertex_count], [cracked.vertex_count + 1]]
    mesh = rtqmc.Mesh.from_arrays(vertices, cracked.fem.t, boundaries={"wall": line})
    assert mesh.summary()["boundaries"] == {"wall": 0.5}


def test_a_point_on_a_crack_is_refused_but_not_its_tip():
    solution = rtqmc.read_study(PILE).discretize().solve()
    assert rtqmc.Point("u", [0, 5])(solution) == pytest.approx(0.5, abs=0.03)
    assert rtqmc.Point("u", [-1e-6, 8])(solution) > 0.8 > 0.2 > rtqmc.Point("u", [1e-6, 8])(solution)
    with pytest.raises(rtqmc.InputError, match="lies on a crack"):
        rtqmc.Point("u", [0, 8])(solution)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["run", "solve", "budget", "compare"])
def test_repairs_go_into_the_result(name, command, tmp_path):
    arguments = name, PILE, "--points", 2, "--shifts", 2, "--out", tmp_path / "out"
    extra = {"budget": ("--refinements", 1), "compare": ("--schemes", "rt")}.get(name, ())
    assert "Left a crack of 18 facet(s) open" in command(*arguments, *extra).out
    assert "Left a crack of 18 facet(s) open" in (tmp_path / "out" / "result.json").read_text()
    if name == "run":
        assert rtqmc.load_result(tmp_path / "out").repairs == rtqmc.read_study(PILE).problem.mesh.repairs


def test_merge_is_checked_and_has_a_flag(command):
    with pytest.raises(rtqmc.InputError, match=r"\[mesh\]: merge is 'no'"):
        rtqmc.read_study(PILE, {"mesh.merge": "no"})
    assert command("mesh", FAULTS / "sheet_pile.msh", "--merge", "--json").json["vertices"] == 284
