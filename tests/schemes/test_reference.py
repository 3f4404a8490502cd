"""Values computed with NGSolve 6.2.2608."""

import tomllib
from functools import cache

import numpy as np
import pytest
from support import EXPECTED, REFERENCE, assert_close

import rtqmc

# These differ from affine.toml in their coefficient, which a scheme and its hybridized twin take alike.
WITHOUT_TWINS = ("gevrey-affine.toml", "lognormal.toml", "gevrey-lognormal.toml")
SOLVES = EXPECTED["solves"] + [
    entry | {"scheme": entry["scheme"] + "-h"}
    for entry in EXPECTED["solves"]
    if entry["scheme"] in ("rt", "bdm") and entry["study"] not in WITHOUT_TWINS
]


def label(entry):
    return f"{entry['study']}-{entry['scheme']}:{entry['degree']}"


def study_of(entry, **overrides):
    scheme = {"scheme.name": entry["scheme"], "scheme.degree": entry["degree"], "sampling.mesh_check": False}
    return rtqmc.read_study(REFERENCE / entry["study"], scheme | overrides)


@cache
def read_once(name):
    """The study, and the keys of its scheme."""
    return rtqmc.read_study(REFERENCE / name), tomllib.loads((REFERENCE / name).read_text())["scheme"]


@pytest.mark.parametrize("entry", SOLVES, ids=label)
@pytest.mark.usefixtures("trusted_data")
def test_solves_alone_and_in_a_batch(entry):
    (study, keys), y = read_once(entry["study"]), np.loadtxt(REFERENCE / entry["y"])
    model = rtqmc.discretize(study.problem, entry["scheme"], entry["degree"], **keys)
    alone, batch = model.solve(y), model.solve([-y, y])
    for name, expected in entry["outputs"].items():
        assert_close(study.outputs[name](alone), expected, 1e-8)
        assert_close(study.outputs[name](batch)[1], expected, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("entry", EXPECTED["expectations"], ids=label)
def test_expectations(entry):
    grid = study_of(entry, **{"sampling.rule": "sparse-grid", "sampling.points": 64}).run(workers=1)
    lattice = study_of(entry, **{"sampling.points": 256}).run(workers=1)
    for name, expected in entry["outputs"].items():
        assert_close(grid[name].mean, expected["mean"], 1e-8)
        assert_close(grid[name].variance, expected["variance"], 1e-8)
        assert np.linalg.norm(lattice[name].mean - np.array(expected["mean"])) < 4 * lattice[name].error
        assert lattice[name].error < 1e-3 * np.linalg.norm(expected["mean"])
        assert_close(lattice[name].variance, expected["variance"], 0.03)
