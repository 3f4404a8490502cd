import json

import numpy as np
import pytest
import skfem
from scipy import stats

from rtqmc import InputError, Matern, as_mesh
from rtqmc.fields.covariances.covariance import matern_correlation

R = np.array([0, 1e-200, 1e-9, 0.01, 0.3, 1, 2.5, 8, 1e30])


@pytest.mark.parametrize(("nu", "polynomial"), [(0.5, [1]), (1.5, [1, 1]), (2.5, [1 / 3, 1, 1])])
def test_half_integers_have_closed_forms(nu, polynomial):
    t = np.sqrt(2 * nu) * R
    assert matern_correlation(R, nu) == pytest.approx(np.polyval(polynomial, t) * np.exp(-t), abs=1e-13)


@pytest.mark.parametrize("nu", [4.2, 19.99, 20, 300, 1e5])
def test_correlation_is_the_fourier_transform_of_students_t(nu):
    w = np.linspace(0, 60, 2001)  # the integrand is even and analytic, so the trapezoidal rule is exact to rounding
    transform = np.trapezoid(2 * stats.t.pdf(w, 2 * nu) * np.cos(np.outer(R[:-1], w)), w)
    assert matern_correlation(R[:-1], nu) == pytest.approx(transform, abs=1e-9)


@pytest.mark.parametrize("nu", [1e14, 1e300, np.inf])
def test_great_smoothness_is_gaussian(nu):
    assert matern_correlation(R, nu) == pytest.approx(np.exp(-(R**2) / 2), abs=1e-13)


@pytest.mark.parametrize("nu", [0.2, 1.0, 7.3])
def test_gstools_length_is_ours_over_root_two(nu):
    gstools = pytest.importorskip("gstools")
    theirs = gstools.Matern(dim=2, len_scale=0.3 / np.sqrt(2), nu=nu)
    assert matern_correlation(R[3:-1] / 0.3, nu) == pytest.approx(theirs.correlation(R[3:-1]), abs=1e-13)


@pytest.mark.parametrize(
    "change",
    [
        {"count": 0},
        {"count": 10**6},
        {"length": 0},
        {"length": "0.3"},
        {"length": []},
        {"length": [1, np.nan]},
        {"variance": -1},
        {"smoothness": 0},
        {"smoothness": np.nan},
    ],
    ids=str,
)
def test_bad_parameters_are_refused(change):
    with pytest.raises(InputError, match=next(iter(change))):
        Matern(**{"count": 5, "length": 0.3, **change})


@pytest.mark.parametrize(("length", "mend"), [([1, 2, 3], "one for each axis"), (1e-9, "mesh's units")])
def test_lengths_must_suit_the_mesh(length, mend):
    with pytest.raises(InputError, match=mend):
        Matern(5, length).on(as_mesh(skfem.MeshTri()))


def test_description_is_strict_json():
    described = Matern(np.int64(5), np.array([1, 2]), smoothness=np.inf).describe()
    assert json.loads(json.dumps(described, allow_nan=False)) == {
        "kind": "matern",
        "count": 5,
        "length": [1, 2],
        "variance": 1,
        "smoothness": "inf",
    }
