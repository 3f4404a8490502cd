import numpy as np
import pytest
import skfem
from support import CELLS, DISTINCT_ON_TRIANGLES, FLOW, assert_close, box_mesh, fixed, flow_model, samples, with_ends

import rtqmc


def linear_solution(cell, scheme="ldg-h:1"):
    """u = 2 + 3x and q = (−12, 0, 0), exactly."""
    mesh = box_mesh(cell, 4, 0.2 * (cell != "hexahedron"))
    return rtqmc.discretize(rtqmc.Problem(mesh, fixed(4.0), dirichlet="2 + 3 * x"), scheme).solve()


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("scheme", ["ldg-h:1", "conforming"])
def test_known_integrals_over_a_box_that_cuts_cells(cell, scheme):
    solution, dim = linear_solution(cell, scheme), CELLS[cell][1]
    box, along = [[0.13] * dim, [0.71] * dim], np.eye(dim)[0]
    assert rtqmc.Average("u", box)(solution) == pytest.approx(2 + 3 * 0.42, rel=1e-12)
    assert_close(rtqmc.Average("gradient", box)(solution), 3 * along, 1e-12)
    assert_close(rtqmc.Average("flux")(solution), -12 * along, 1e-12)
    assert rtqmc.Square("u", box)(solution) == pytest.approx((4.13**3 - 2.39**3) / 9 * 0.58 ** (dim - 1), rel=1e-12)
    assert rtqmc.Energy(box)(solution) == pytest.approx(36 * 0.58**dim, rel=1e-12)
    assert rtqmc.Field("u").norm(solution) == pytest.approx(13**0.5, rel=1e-12)
    assert rtqmc.Outflow("inlet")(solution) == pytest.approx(12, rel=1e-11)
    assert rtqmc.Point("u", [0.37] * dim)(solution) == pytest.approx(3.11, rel=1e-12)
    assert_close(rtqmc.Point("flux", [1.0] * dim)(solution), -12 * along, 1e-11)


def test_a_point_where_cells_meet_takes_their_mean():
    solution = rtqmc.discretize(rtqmc.Problem(box_mesh("quadrilateral", 2), fixed(), dirichlet="x + 10 * y")).solve()
    assert rtqmc.Point("u", [0.5, 0.5])(solution) == pytest.approx(5.5)
    assert rtqmc.Point("u", [0.5, 0.1])(solution) == pytest.approx(3.0)
    assert rtqmc.Point("u", [0.6, 0.1])(solution) == pytest.approx(3.25)


def test_the_gradient_at_a_point_uses_the_coefficient_there():
    problem = rtqmc.Problem(box_mesh("interval", 3), fixed("1 + x", "resistivity"), dirichlet=FLOW)
    assert rtqmc.Point("gradient", [0.1])(rtqmc.discretize(problem).solve()) == pytest.approx([-1.1 / 1.5])


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS)
def test_outflow_across_an_interior_line(cell):
    def ring(x):
        return np.isclose(np.abs(x - 0.5).max(axis=0), 0.25)

    mesh = box_mesh(cell, 4).with_regions(
        {"left": lambda x: x[0] < 0.5, "core": lambda x: np.abs(x - 0.5).max(axis=0) < 0.25}
    )
    mesh = mesh.with_boundaries({"middle": lambda x: np.isclose(x[0], 0.5), "ring": ring}, interior=True).refined()
    solution, along = flow_model(mesh=mesh, source=2.0).solve(np.ones(6)), np.eye(mesh.dim)[0]
    crossing = 1.0 - rtqmc.Outflow("inlet")(solution)
    assert rtqmc.Outflow("middle", direction=along + 0.3)(solution) == pytest.approx(crossing)
    assert rtqmc.Outflow("middle", direction=-along)(solution) == pytest.approx(-crossing)
    assert rtqmc.Outflow("middle", leaving="left")(solution) == pytest.approx(crossing)
    assert rtqmc.Outflow("ring", leaving="core")(solution) == pytest.approx(2 * 0.5**mesh.dim)
    with pytest.raises(rtqmc.InputError, match="Add a direction"):
        rtqmc.Outflow("middle")(solution)
    with pytest.raises(rtqmc.InputError, match="does not run wholly along"):
        rtqmc.Outflow("middle", leaving="core")(solution)
    if mesh.dim > 1:
        with pytest.raises(rtqmc.InputError, match="does not cross"):
            rtqmc.Outflow("middle", direction=np.eye(mesh.dim)[1])(solution)
        with pytest.raises(rtqmc.InputError, match="turns back"):
            rtqmc.Outflow("ring", direction=along + 0.3)(solution)


@pytest.mark.parametrize("scheme", DISTINCT_ON_TRIANGLES)
@pytest.mark.usefixtures("trusted_data")
def test_a_mean_field_is_the_mean_of_the_samples_fields(scheme):
    model, box = flow_model(scheme, source="x"), [[0.0, 0.0], [0.6, 1.0]]
    fields = {name: rtqmc.Field(name, box, variance=True) for name in ("u", "gradient", "flux")}
    by_sample = {f"each {name}": lambda solutions, field=field: field(solutions) for name, field in fields.items()}
    points = 512 if scheme == "rt:0" else 8  # batches are merged alike for every scheme
    accelerate = scheme in ("rt:0", "ldg-h:1", "conforming:1")  # and weighted alike
    result = rtqmc.estimate(model, fields | by_sample, points=points, shifts=2, workers=1, accelerate=accelerate)
    for name in fields:
        assert_close(result[name].mean, result[f"each {name}"].mean, 1e-12)
        assert_close(result[name].variance, result[f"each {name}"].variance, 1e-12)
        np.testing.assert_array_equal(result[name].cells, np.flatnonzero(model.mesh.centres[0] < 0.6))


def test_a_fields_norm_error_and_variance_against_closed_forms():
    # q = exp(y) (1/2, 0) on a domain of area 2.
    mesh = with_ends(skfem.MeshTri.init_tensor([0, 0.5, 2], [0, 0.3, 1]))
    outputs = {"q": rtqmc.Field("flux", variance=True), "out": rtqmc.Outflow("outlet")}
    result = rtqmc.estimate(flow_model(mesh=mesh, modes=[0.2]), outputs, points=2048)
    assert result["q"].norm == pytest.approx(2**0.5 * np.exp(0.02) / 2, rel=1e-4)
    assert result["q"].error == pytest.approx(2**0.5 * result["out"].error, rel=1e-6)
    assert_close(result["q"].variance, np.tile([np.exp(0.04) * np.expm1(0.04) / 4, 0], (8, 1)), 2e-3)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda solutions: 1.0, "outputs.mine: the function returned float64 of shape"),
        (lambda solutions: np.where(solutions.y[:, 0] > 1, np.nan, 1), r"point \d+ of shift \d+.*not finite"),
        (rtqmc.Energy, "Give an output such as"),
    ],
)
def test_a_faulty_function_is_refused(function, cause):
    with pytest.raises(rtqmc.InputError, match=cause):
        rtqmc.estimate(flow_model(), {"mine": function}, points=16)


def test_outputs_keep_the_sample_axis_first():
    model = flow_model()
    solutions = model.solve(samples(model, 5))
    assert rtqmc.Average("flux")(solutions).shape == (5, 2)
    assert_close(rtqmc.Average("flux")(solutions), model.mesh.cell_measures @ solutions.flux, 1e-13)
