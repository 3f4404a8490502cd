"""Conservation, checked from each cell's own fluxes and without the package's mass defect."""

import numpy as np
import pytest
from support import COVERING_SCHEMES, FLOW, assert_close, box_mesh, fixed, is_conservative, samples

import rtqmc

CONSERVING = ["rt", "rt:2", "bdm", "ldg-h", "ldg-h:2", "hho", "hho:1"]


def surplus(solution):
    return solution.cell_outflows.sum(axis=-1) - solution.cell_sources + solution.cell_leakage


def into_facets(solution):
    return np.bincount(solution.mesh.fem.t2f.T.ravel(), solution.cell_outflows.ravel())


@pytest.mark.parametrize(("scheme", "cell"), [pair for pair in COVERING_SCHEMES if pair[0] != "ldg-h:0"])
def test_cell_outflows_of_uniform_flow_are_the_facets_areas_across_it(scheme, cell):
    mesh = box_mesh(cell, 2)
    outflows = rtqmc.discretize(rtqmc.Problem(mesh, fixed(3.0), dirichlet=FLOW), scheme).solve().cell_outflows
    # By the divergence theorem, Σ (q·n) |F| x_F = q |K|.
    middles = mesh.vertices[:, mesh.fem.facets].mean(axis=1)[:, mesh.fem.t2f.T]
    assert_close((outflows * middles).sum(axis=-1), 3 * np.eye(mesh.dim)[:, :1] * mesh.cell_measures, 1e-10)


@pytest.mark.parametrize("solver", ["auto", "superlu"])
@pytest.mark.parametrize("scheme", [*CONSERVING, "edg", "conforming"])
def test_cell_outflows_balance_with_a_well_a_river_and_leakage(scheme, solver):
    mesh = box_mesh("triangle", 4).with_lines({"river": "x == 0.5"})
    problem = rtqmc.Problem(
        mesh,
        fixed(),
        source="1 + x",
        dirichlet=FLOW,
        robin={"river": {"conductance": 2.0, "head": 0.1}},
        leakage={"conductance": 0.5, "head": 0.2},
        wells={"W": {"at": [0.3, 0.6], "pumping": 0.4}},
    )
    solution = rtqmc.discretize(problem, scheme, solver=solver).solve([0.3])
    gaps = into_facets(solution)
    on_river = (mesh.vertices[0, mesh.fem.facets] == 0.5).all(axis=0)
    between = (mesh.fem.f2t[1] >= 0) & ~on_river
    assert_close(solution.cell_leakage, 0.5 * (solution.u - 0.2) * mesh.cell_measures, 1e-10)
    assert solution.cell_sources.sum() == pytest.approx(1.5 - 0.4)
    assert (np.abs(surplus(solution)).max() < 1e-11) == (scheme != "conforming")
    assert (np.abs(gaps[between]).max() < 1e-11) == is_conservative(scheme)
    if is_conservative(scheme):
        assert_close(gaps[on_river], 2.0 * (solution.facet_trace[on_river] - 0.1) / 4, 1e-10)


@pytest.mark.parametrize("scheme", ["rt", "rt:1", "ldg-h:1", "hho"])
def test_cell_outflows_balance_storage_at_each_time(scheme):
    time = {"times": [0.05, 0.2], "initial": 0.0}
    problem = rtqmc.Problem(box_mesh("triangle", 3), fixed(), dirichlet=FLOW, storage=1.0, time=time)
    model = rtqmc.discretize(problem, scheme)
    series = model.solve(samples(model, 4))
    assert series.cell_outflows.shape == (4, 2, 18, 3) and np.abs(series.cell_sources).max() > 0.01
    assert np.abs(surplus(series)).max() < 1e-10
    np.testing.assert_array_equal(series.at(0.2).cell_outflows, series.cell_outflows[:, 1])


@pytest.mark.parametrize("plan", ["quadrilateral", "triangle"])
@pytest.mark.parametrize(("at", "is_on_facets"), [([60, 130], False), ([0, 0], True)])
def test_cell_outflows_at_a_screen(plan, at, is_on_facets):
    plan = rtqmc.box_mesh([[-500, -500], [500, 500]], 4, plan)
    mesh = rtqmc.layered_mesh(plan, 0.0, [{"name": "sand", "bottom": -30, "cells": 2}])
    well = {"at": at, "pumping": 1.0, "screen": [-30, 0], "radius": 0.15}
    problem = rtqmc.Problem(mesh, fixed(), dirichlet={"xmin": 0.0, "xmax": 0.0}, wells={"W": well})
    solution = rtqmc.discretize(problem).solve()
    taken = into_facets(solution) * (mesh.fem.f2t[1] >= 0)
    assert solution.cell_sources.sum() == pytest.approx(-1)
    assert taken.sum() == pytest.approx(float(is_on_facets), abs=1e-9)
    assert np.abs(surplus(solution) - taken[mesh.fem.t2f].sum(axis=0) / 2).max() < 1e-9


@pytest.mark.parametrize("scheme", ["rt", "ldg-h:1", "hho"])
def test_cell_outflows_balance_under_a_water_table_with_drains_and_a_barrier(scheme):
    problem = rtqmc.Problem(
        box_mesh("triangle", 4).with_lines({"wall": "x == 0.5"}),
        fixed(),
        dirichlet={"inlet": 3.0, "outlet": 2.0},
        aquifer={"bottom": 0.0, "water_table": True},
        barriers={"wall": 4.0},
        drains={"conductance": 1.0, "level": 2.5},
    )
    solution = rtqmc.discretize(problem, scheme).solve()
    assert solution.iterations > 1 and solution.cell_leakage.sum() > 0.01
    assert np.abs(surplus(solution)).max() < 1e-9
    assert np.abs(into_facets(solution)[solution.mesh.fem.f2t[1] >= 0]).max() < 1e-9
