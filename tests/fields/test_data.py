import numpy as np
import pytest
import skfem

from rtqmc.base.errors import InputError
from rtqmc.fields.data import check_data, describe, evaluate, evaluate_by_region
from rtqmc.mesh import as_mesh

SQUARE = as_mesh(skfem.MeshTri().refined(2))
HALVES = SQUARE.with_regions(
    {"left": lambda x: x[0] < 0.5, "right": lambda x: x[0] > 0.5, "lens": lambda x: x[0] > 0.75}
)
POINTS = np.arange(24.0).reshape(2, 3, 4)


def by_region(data, cells, mesh=HALVES):
    return evaluate_by_region("base", data, mesh, np.array(cells), mesh.centres[:, cells, None])[:, 0]


@pytest.mark.parametrize("data", ["x + 2 * y", lambda x: x[0] + 2 * x[1]])
def test_values_keep_the_shape_of_the_points(data):
    assert np.array_equal(evaluate("f", data, SQUARE, POINTS), POINTS[0] + 2 * POINTS[1])


@pytest.mark.parametrize("data", [3, np.float32(3), np.array(3), "1 + 2", lambda x: 3])
def test_constants_are_spread(data):
    assert np.array_equal(evaluate("f", data, SQUARE, POINTS), np.full((3, 4), 3.0))


def test_a_function_in_one_dimension_may_keep_the_leading_axis():
    assert evaluate("f", np.square, as_mesh(skfem.MeshLine()), np.array([[2.0, 3.0]])).tolist() == [4, 9]


def test_a_function_cannot_change_the_points():
    points = POINTS.copy()
    evaluate("f", lambda x: np.negative(x, out=x)[0], SQUARE, points)
    assert np.array_equal(points, POINTS)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("1 / (x - 5)", r"inf at the point \(5, 17\)"),
        (lambda x: np.log(x[0] - 1), r"nan at the point \(0, 12\)"),
        (lambda x: np.ma.masked_greater(x[0], 3), r"nan at the point \(4, 16\)"),
        ("z", "not a coordinate of this mesh"),
        (lambda x: x, r"shape \(2, 12\)"),
        (lambda x: x[0, :1], r"shape \(1,\)"),
        (lambda x: 1j * x[0], "complex"),
        (lambda x: None, "returned object"),
        (lambda x, y: x, "raised TypeError"),
    ],
)
def test_bad_values_are_refused(data, cause):
    with pytest.raises(InputError, match=f"source.*{cause}"):
        evaluate("source", data, SQUARE, POINTS)


@pytest.mark.parametrize(
    "data", [True, None, [1.0], np.ones((3, 2)), np.nan, 10**400, 1j, "1/0", "x^2", {1: 2.0}, {"a": {"b": 1}}]
)
def test_bad_data_is_refused_without_a_mesh(data):
    with pytest.raises(InputError, match="source"):
        check_data("source", data, by_name=True)


def test_a_table_is_taken_only_where_asked_for():
    assert describe(check_data("f", {"a": 1, "b": "x", "c": abs}, by_name=True)) == {
        "a": 1.0,
        "b": "x",
        "c": "<function>",
    }
    with pytest.raises(InputError):
        check_data("f", {"a": 1})


def test_each_region_is_evaluated_only_on_its_own_cells():
    cells = np.arange(HALVES.cell_count)[::-3]
    x = HALVES.centres[0, cells]
    values = by_region({"left": "sqrt(0.5 - x)", "right": 2, "lens": "1 + 1"}, cells)
    assert values == pytest.approx(np.where(x < 0.5, np.sqrt(abs(0.5 - x)), 2))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"lfet": 1, "right": 1}, "Did you mean 'left'"),
        ({"left": 1, "lens": 1}, "no value is given for the region 'right'"),
        ({"left": 1, "right": 1, "lens": 2}, "'right' and 'lens' overlap"),
        ({"left": 1, "right": "z"}, "not a coordinate"),
    ],
)
def test_faults_are_found_whichever_cells_are_asked_for(data, cause):
    with pytest.raises(InputError, match=f"base.*{cause}"):
        by_region(data, HALVES.region("left")[:1])


def test_cells_in_no_region_are_refused():
    with pytest.raises(InputError, match="16 cells"):
        by_region({"left": 1}, [0], SQUARE.with_regions({"left": lambda x: x[0] < 0.5}))
