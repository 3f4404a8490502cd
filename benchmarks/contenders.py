"""One contender in a process of its own, for `speed.py`: contenders.py JOB KIND MESH SCHEME [NUMBERS]."""

import importlib
import itertools
import json
import statistics
import sys
import time

import numpy as np
from common import DECAY, MODES, lognormal_case

import rtqmc
from rtqmc.estimators.integrand import ModelIntegrand
from rtqmc.model.model import solution_map_of

BLOCK = 32  # samples whose coefficients a peer gets from one matrix product


def sine_table(x):
    """The modes at the points x (dim, n), written out afresh so that the check does not lean on rtqmc."""
    waves = sorted(itertools.product(range(1, 20), repeat=len(x)), key=lambda k: (np.dot(k, k), k))[:MODES]
    return np.array([np.dot(k, k) ** -DECAY * np.sin(np.pi * np.array(k)[:, None] * x).prod(axis=0) for k in waves])


def parameters(count):
    return np.random.default_rng(0).standard_normal((count, MODES))


def make_peer(kind, mesh, scheme, quadrature):
    """A peer has `points`, `solve(a, y)` for the coefficient there, and the `energy()` of its last solution."""
    if kind == "skfem":
        return importlib.import_module("skfem_peer").Loop(mesh, scheme, quadrature)
    return getattr(importlib.import_module("ngsolve_peers"), kind.title())(mesh, scheme, quadrature)


def energies(kind, mesh, scheme):
    # On triangles the libraries' rules of degree 2 have different points, so a finer rule is needed to agree.
    y, quadrature = parameters(2), 6 + 2 * int(scheme.partition(":")[2] or 0) if mesh.dim == 2 else 2
    if kind == "rtqmc":
        return rtqmc.Energy()(
            rtqmc.discretize(lognormal_case(mesh)[0], scheme, quadrature=quadrature).solve(y)
        ).tolist()
    peer, values = make_peer(kind, mesh, scheme, quadrature), []
    for row, a in zip(y, np.exp(y @ sine_table(peer.points)), strict=True):
        peer.solve(a, row)
        values.append(peer.energy())
    return values


def median_sample(kind, mesh, scheme, seconds):
    peer, y, times = make_peer(kind, mesh, scheme, 2), parameters(BLOCK), []
    table, end = sine_table(peer.points), time.perf_counter() + float(seconds)
    while True:
        start = time.perf_counter()
        coefficients = np.exp(y @ table)
        share = (time.perf_counter() - start) / BLOCK
        for row, a in zip(y, coefficients, strict=True):
            start = time.perf_counter()
            peer.solve(a, row)
            times.append(time.perf_counter() - start + share)
            if len(times) >= 3 and time.perf_counter() > end:
                return statistics.median(times)


def in_turns(kind, mesh, scheme, rounds):
    """The processor's seconds a sample for rtqmc and the peer in each round, at rtqmc's default quadrature."""
    problem, fields = lognormal_case(mesh)
    model = rtqmc.discretize(problem, scheme)
    ours, peer = ModelIntegrand(solution_map_of(model), fields), make_peer(kind, mesh, scheme, model.scheme.quadrature)
    y, table, times = parameters(ours.model.plan.batch), sine_table(peer.points), []
    ours(y, 1)
    for _ in range(int(rounds)):
        own = processor_seconds(ours, y, 1) / len(y)
        share = processor_seconds(lambda: np.exp(y[:BLOCK] @ table)) / len(y[:BLOCK])
        solves = [processor_seconds(peer.solve, np.exp(row @ table), row) for row in y[:5]]
        times.append((own, share + statistics.median(solves)))
    return times


def processor_seconds(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def study(kind, mesh, scheme, points, shifts):
    problem, fields = lognormal_case(mesh)
    result = rtqmc.estimate(
        rtqmc.discretize(problem, scheme), fields, points=int(points), shifts=int(shifts), accelerate=False, workers=1
    )
    return {"cells": mesh.cell_count, "seconds": result.seconds / result.solves}


if __name__ == "__main__":
    job, kind, path, *rest = sys.argv[1:]
    jobs = {function.__name__: function for function in (energies, median_sample, in_turns, study)}
    print(json.dumps(jobs[job](kind, rtqmc.read_mesh(path), *rest)))
