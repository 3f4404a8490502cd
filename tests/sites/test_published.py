"""Effective permeabilities of the OPM project's cubes and of a layer of SPE10, from study files."""

import gzip
import re

import numpy as np
import pytest
import skfem
from skfem.helpers import dot
from support import ROOT, scheme_class

import rtqmc
from rtqmc.schemes import times

PUBLISHED = ROOT.parent / "shared" / "published"
pytestmark = pytest.mark.skipif(not PUBLISHED.exists(), reason="the published data are not part of the project")

STUDY = """
[mesh]
{mesh}

[coefficient]
quantity = "conductivity"
{coefficient}

[problem]
dirichlet = {{ {axis}min = {drop}, {axis}max = 0 }}

[outputs]
permeability = {{ kind = "outflow", boundary = "{axis}max", recover = true }}
"""


def permeability(command, folder, *flags, **parts):
    (folder / "study.toml").write_text(STUDY.format(**parts))
    result = command("run", folder / "study.toml", "--json", "--out", folder / "out", "--overwrite", *flags).json
    assert result["solves"] == 1
    assert result["mass_defect"] < 1e-10 or "conforming" in flags
    return result["outputs"]["permeability"]["mean"]


def opm_study(folder, name):
    text = (PUBLISHED / "opm" / f"{name}.grdecl").read_text()
    arrays = dict(re.findall(r"^PERM([XYZ])\s([^/]*)", text, re.MULTILINE))
    for axis in "XYZ":
        (folder / f"{axis}.txt").write_text(arrays.get(axis, arrays["X"]))
    factors = ", ".join(f'{{ kind = "cells", file = "{axis}.txt" }}' for axis in "XYZ")
    return {
        "mesh": 'box = [[0, 0, 0], [1, 1, 1]]\ncells = [3, 3, 3]\ncell = "hexahedron"',
        "coefficient": f"anisotropy = {{ factors = [{factors}] }}",
        "drop": 1,
    }


@pytest.mark.slow
def test_opm_isotropic(command, tmp_path):
    found = [permeability(command, tmp_path, axis=axis, **opm_study(tmp_path, "27cellsIso")) for axis in "xyz"]
    assert [float(f"{value:.6g}") for value in found] == [10064.2, 12907.6, 203.673]


class Mimetic(scheme_class("rt")):
    """OPM's inner product on a cube. What departs from a flux's mean is weighted by the trace of K, not by K."""

    name = "mimetic"

    @skfem.BilinearForm
    def darcy(q, r, w):
        q_mean, r_mean = (np.broadcast_to(np.mean(np.asarray(f), axis=-1, keepdims=True), f.shape) for f in (q, r))
        return dot(times(w.a, q_mean), r_mean) + dot(q - q_mean, r - r_mean) / (np.trace(np.asarray(w.K)) / 3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the scheme mimetic replaces")
@pytest.mark.parametrize(("axis", "published"), [("x", 8831.12), ("y", 10009), ("z", 14.9685)])
def test_opm_anisotropic(command, tmp_path, axis, published):
    """OPM's mimetic scheme is Raviart-Thomas only for a scalar K. So each is held to its own reference."""
    by_rt = permeability(command, tmp_path, axis=axis, **opm_study(tmp_path, "27cellsAniso"))
    assert by_rt == pytest.approx(plain_rt(tmp_path, "xyz".index(axis)), rel=1e-6)
    study = rtqmc.read_study(tmp_path / "study.toml")
    solution = rtqmc.discretize(study.problem, Mimetic).solve()
    assert study.outputs["permeability"](solution) == pytest.approx(published, rel=5e-6)  # it has five or six digits
    assert solution.mass_defect < 1e-10


def plain_rt(folder, axis):
    fem = skfem.MeshHex.init_tensor(*[np.linspace(0, 1, 4)] * 3)
    order = [1, 3, 9] @ (3 * fem.p[:, fem.t].mean(axis=1)).astype(int)
    K = np.array([np.loadtxt(folder / f"{name}.txt").ravel()[order] for name in "XYZ"])[:, :, None]
    fluxes = skfem.Basis(fem, skfem.ElementHexRT1(), intorder=4)
    A = skfem.BilinearForm(lambda q, r, w: dot(q / K, r)).assemble(fluxes)
    B = skfem.BilinearForm(lambda q, v, w: q.div * v).assemble(fluxes, fluxes.with_element(skfem.ElementHex0()))
    inflow = skfem.LinearForm(lambda r, w: -dot(r, w.n)).assemble(fluxes.boundary(lambda x: x[axis] == 0))
    walls = fluxes.get_dofs(fem.facets_satisfying(lambda x: x[axis] % 1 > 0, boundaries_only=True))
    system = skfem.bmat([[A, -B.T], [-B, None]], "csr"), np.pad(inflow, (0, 27))
    return inflow @ skfem.solve(*skfem.condense(*system, D=walls.all()))[: fluxes.N]


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "expected"), [("rt", 102.090), ("rt-h", 102.090), ("conforming", 119.098)])
def test_spe10(command, tmp_path, scheme, expected):
    (tmp_path / "k.csv").write_bytes(gzip.decompress((PUBLISHED / "spe10" / "model2_layer85.csv.gz").read_bytes()))
    parts = {
        "mesh": 'box = [[0, 0], [1200, 2200]]\ncells = [60, 220]\ncell = "quadrilateral"',
        "coefficient": 'base = { kind = "cells", file = "k.csv", column = 1 }',
    }
    found = permeability(command, tmp_path, "--scheme", scheme, axis="y", drop=2200 / 1200, **parts)
    assert found == pytest.approx(expected, abs=5e-4)
