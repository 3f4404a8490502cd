"""Boxes whose axes are given by coordinates or by widths."""

import numpy as np
import pytest
from support import fixed

import rtqmc
from rtqmc import InputError, box_mesh


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("axis", [[-40, -15, -12.4, 0], [25, 2.6, 12.4], np.array([25, 2.6, 12.4])])
def test_a_graded_box_fits_a_thin_clay(axis, cell):
    mesh = box_mesh([[0, -40], [1, 0]], [1, axis], cell)
    mesh = mesh.with_regions({"clay": "-15 < y < -12.4", "sand": "y < -15 or y > -12.4"})
    problem = rtqmc.Problem(mesh, fixed({"sand": 10, "clay": 0.002}), dirichlet={"ymin": 0, "ymax": 1})
    flow = rtqmc.Outflow("ymin")(rtqmc.discretize(problem).solve())
    assert flow == pytest.approx(1 / (37.4 / 10 + 2.6 / 0.002), rel=1e-10)


def test_equal_spacing_gives_the_regular_box():
    box = [[5e5, 6e6, -8], [5e5 + 4, 6e6 + 6, 0]]
    assert box_mesh(box, [[2, 2], 6e6 + np.arange(0, 7, 2), 2]).digest == box_mesh(box, [2, 3, 2]).digest


def test_rounding_in_a_list_does_not_move_the_sides():
    mesh = box_mesh([[5000000.1, 0], [5000000.4, 1]], [[0.1] * 3, [0.1] * 10])
    assert mesh.summary()["boundaries"] == pytest.approx({"xmin": 1, "xmax": 1, "ymin": 0.3, "ymax": 0.3})


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([2, 3, 5], "one list inside the list"),
        ([[10]], "count without brackets"),
        ([[]], "count without brackets"),
        ([[2, 3, 4]], "along x runs from 2 to 4 and sums to 9.*from 0 to 10"),
        ([[0, 4, 9]], "rise from 0 to 10"),
        ([[0, 4, 4, 10]], "none repeated"),
        ([[10, 4, 0]], "rise from"),
        ([[0, 4, 6]], "positive widths"),
        ([[12, -2]], "positive widths"),
        ([[0, "4", 10]], "finite number"),
        ([[0, np.nan, 10]], "finite number"),
    ],
)
def test_a_list_that_does_not_fit_is_refused(cells, message):
    with pytest.raises(InputError, match=message):
        box_mesh([0, 10], cells)
