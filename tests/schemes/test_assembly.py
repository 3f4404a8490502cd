"""`Model.assemble` and the facet trace. The matrices come from the forms, and so hold the fast solvers to those."""

import numpy as np
import pytest
import skfem
from skfem.helpers import div, dot
from support import CELLS, COVERING_SCHEMES, DISTINCT_ON_TRIANGLES, assert_close, box_mesh, fixed, samples

import rtqmc


def model_on(cell, scheme):
    mesh = box_mesh(cell, 2 if CELLS[cell][1] == 3 else 4, 0.15 * (cell != "hexahedron"))
    field = rtqmc.Lognormal(rtqmc.Sine(3, decay=0.5), quantity="conductivity", base="1 + x")
    problem = rtqmc.Problem(mesh, field, source="1 + x", dirichlet={"inlet": 3.0}, neumann={"outlet": 0.4})
    return rtqmc.discretize(problem, scheme)


@pytest.mark.parametrize(("scheme", "cell"), COVERING_SCHEMES)
def test_the_whole_and_the_condensed_system_give_the_fast_solution(scheme, cell):
    model = model_on(cell, scheme)
    (y,) = samples(model, 1)
    assembly, solution = model.assemble(y), model.solve(y)
    x = assembly.whole.solve()
    for name, basis in assembly.bases.items():
        assert_close(np.asarray(basis.interpolate(x[assembly.slices[name]])), solution.values(name), 1e-10)

    matrix, _ = assembly.condensed.reduced()
    assert_close(matrix.toarray(), matrix.toarray().T, 1e-12)
    assert np.linalg.eigvalsh(matrix.toarray())[0] > 0
    trace = assembly.condensed.solve()
    assert_close(assembly.condensed.known[assembly.condensed.known != 0], 3.0, 1e-14)
    if not model.scheme.describe()["name"].endswith(("rt", "bdm")):
        assert_close(trace, x[assembly.slices["trace"]], 1e-10)
    if scheme.endswith(":0"):
        assert_close(trace, solution.facet_trace, 1e-10)


def test_the_blocks_of_rt_are_scikit_fems_own():
    problem = rtqmc.Problem(box_mesh("triangle", 3, 0.2), fixed("exp(x)", "resistivity"), source="y")
    assembly = rtqmc.discretize(problem).assemble([0.5])
    flux, head, blocks = assembly.bases["flux"], assembly.bases["u"], assembly.blocks
    darcy = skfem.BilinearForm(lambda q, r, w: np.exp(w.x[0] + 0.5) * dot(q, r)).assemble(flux)
    assert_close(blocks["A"].toarray(), darcy.toarray(), 1e-13)
    assert_close(
        blocks["B"].toarray(), skfem.BilinearForm(lambda q, v, w: div(q) * v).assemble(flux, head).toarray(), 1e-13
    )
    assert_close(blocks["f"], skfem.LinearForm(lambda v, w: w.x[1] * v).assemble(head), 1e-13)


def test_the_blocks_satisfy_the_equations_that_they_are_documented_with():
    assembly = model_on("triangle", "ldg-h:1").assemble()
    x, b = assembly.whole.solve(), assembly.blocks
    m, u, q = (x[assembly.slices[name]] for name in ("trace", "u", "flux"))
    free = assembly.condensed.free
    assert_close(b["A"] @ q + b["C"] @ m, b["B"].T @ u, 1e-12)
    assert_close(b["B"] @ q + b["S"] @ u - b["T"] @ m, b["f"], 1e-10)
    assert_close((b["C"].T @ q + b["T"].T @ u - b["G"] @ m)[free], b["h"][free], 1e-10)


@pytest.mark.parametrize("scheme", [scheme for scheme in DISTINCT_ON_TRIANGLES if scheme != "ldg-h:0"])
def test_the_trace_of_a_linear_head_is_exact(scheme):
    mesh = box_mesh("triangle", 3, 0.2)
    solution = rtqmc.discretize(rtqmc.Problem(mesh, fixed(), dirichlet="100 + 2 * x - y"), scheme).solve()
    midpoints = mesh.vertices[:, mesh.fem.facets].mean(axis=1)
    assert_close(solution.facet_trace - 100, [2, -1] @ midpoints, 1e-12)


def test_a_batch_cannot_be_assembled():
    with pytest.raises(rtqmc.InputError, match="one sample at a time"):
        model_on("triangle", "rt").assemble(np.zeros((2, 3)))
