"""The fast search against the definitions, summed over every set and every point."""

import itertools
import math
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import fft
from scipy.integrate import quad
from scipy.special import ndtr, ndtri

from rtqmc import InputError
from rtqmc.lattices import (
    Lattice,
    NormalKernel,
    OrderWeights,
    PODWeights,
    ProductWeights,
    SPODWeights,
    UniformKernel,
    build_lattice,
    default_lattice,
    extend_lattice,
    log_factorials,
    read_lattice,
    worst_case_error,
)
from rtqmc.qmc.lattice.cbc import Search

KUO = Path(__file__).parents[3] / "shared" / "lattices" / "lattice-32001-1024-1048576.3600"
UNIFORM = UniformKernel()
GAMMA = np.array([0.9, 0.5, 0.6, 0.1, 0.05])
TABLE = np.column_stack([GAMMA, 2 * GAMMA**2])
ORDERS = [1.0, 0.7, 0.2]


@cache
def spod_weight(u):
    choices = itertools.product((1, 2), repeat=len(u))
    return sum(math.factorial(sum(nu)) * TABLE[list(u), np.array(nu) - 1].prod() for nu in choices)


KINDS = {
    "product": (ProductWeights(GAMMA), lambda u: GAMMA[list(u)].prod()),
    "order": (OrderWeights(5, np.log(ORDERS)), lambda u: [*ORDERS, 0, 0][len(u) - 1]),
    "order-2": (OrderWeights.order_two(5), lambda u: float(len(u) <= 2)),
    "pod": (PODWeights(GAMMA, log_factorials(5, 2)), lambda u: math.factorial(len(u)) ** 2 * GAMMA[list(u)].prod()),
    "spod": (SPODWeights(TABLE, log_factorials(10)), spod_weight),
}
each_kind = pytest.mark.parametrize("kind", KINDS)
each_kernel = pytest.mark.parametrize(
    "kernel", [UNIFORM, NormalKernel([0.9, 0.6, 0.4, 0.3, 0.2])], ids=["uniform", "normal"]
)


def squared_error(vector, weight, n, kernel):
    products = {(): np.ones(n)}  # of the kernels of each set, at every point
    for j, z in enumerate(vector):
        theta = kernel.values(j, np.arange(n) * z % n / n)
        products |= {(*u, j): product * theta for u, product in products.items()}
    del products[()]
    return np.dot([weight(u) for u in products], np.mean(list(products.values()), axis=1))


def folded(vector, n):
    return np.minimum(np.asarray(vector) % n, -np.asarray(vector) % n)


def decaying(dimension, power=2.0):
    return np.arange(1, dimension + 1) ** -power


@each_kind
@each_kernel
@pytest.mark.parametrize("n", [1, 2, 4, 8, 64, 512])
def test_error_is_its_definition(kind, kernel, n):
    weights, weight = KINDS[kind]
    vector = [3, 91, 37, 127, 27]
    expected = math.sqrt(squared_error(vector, weight, n, kernel))
    assert worst_case_error(Lattice(vector), weights, n, kernel) == pytest.approx(expected, rel=1e-9)


@each_kind
@each_kernel
def test_each_component_is_the_smallest_minimiser(kind, kernel):
    weights, weight = KINDS[kind]
    vector = []
    for _ in range(5):
        errors = {z: squared_error([*vector, z], weight, 128, kernel) for z in range(1, 64, 2) if z not in vector}
        vector.append(min(z for z, error in errors.items() if error <= min(errors.values()) * (1 + 1e-10)))
    assert build_lattice(weights, 128, kernel=kernel).vector.tolist() == vector


@each_kind
@each_kernel
def test_each_embedded_component_minimises_the_largest_ratio(kind, kernel):
    weights, weight = KINDS[kind]
    vector = build_lattice(weights, 128, embedded_from=16, kernel=kernel).vector.tolist()
    alone = {n: build_lattice(weights, n, kernel=kernel).vector for n in (16, 32, 64, 128)}
    for j in range(1, 5):
        best = {n: squared_error(z[: j + 1], weight, n, kernel) for n, z in alone.items()}
        coarsest = 16 if j < 4 else 32
        ratios = {
            z: max(squared_error([*vector[:j], z], weight, n, kernel) / best[n] for n in best)
            for z in range(1, 64, 2)
            if folded(z, coarsest) not in folded(vector[:j], coarsest)
        }
        assert ratios[vector[j]] == pytest.approx(min(ratios.values()), rel=1e-9)


@each_kind
@each_kernel
def test_extension_takes_the_better_bit(kind, kernel):
    weights, weight = KINDS[kind]
    old = build_lattice(weights, 64, kernel=kernel)
    new = extend_lattice(old, weights, 128, kernel).vector.tolist()
    for j, z in enumerate(old.vector):
        errors = {c: squared_error([*new[:j], c], weight, 128, kernel) for c in (z, z + 64)}
        assert errors[new[j]] == pytest.approx(min(errors.values()), rel=1e-10)


@pytest.mark.parametrize("start", [1, 2, 4, 256])
def test_extension_keeps_the_old_rule_whatever_the_steps(start):
    weights = PODWeights(decaying(20), log_factorials(20))
    old = build_lattice(weights, start)
    new = extend_lattice(old, weights, 1024)
    assert new == extend_lattice(extend_lattice(old, weights, 512), weights, 1024)
    assert np.array_equal(new.vector % start, old.vector % start)
    assert len(set(folded(new.vector, 1024))) == 20
    assert extend_lattice(new, weights, 512) is new


@pytest.mark.parametrize("alpha", [0.01, 0.2, 1.0, 2.5])
@pytest.mark.parametrize("x", [0.0, 1e-4, 0.2, 0.5, 0.93])
def test_normal_kernel_is_its_integral(alpha, x):
    def integrand(t):
        below, above = ndtr(t), ndtr(-t)
        if below > max(x, 1 - x) or (x == 0 and t > 0):  # the same, written without cancellation
            return (-(above**2) if x else below * above) * math.exp(2 * alpha * abs(t))
        return (max(below - x, 0) + max(below - 1 + x, 0) - below**2) * math.exp(2 * alpha * abs(t))

    kinks = sorted({-25, 0, 25, *np.clip([ndtri(x), -ndtri(x)], -25, 25)})
    expected = sum(quad(integrand, a, b, epsabs=1e-13, epsrel=1e-12)[0] for a, b in itertools.pairwise(kinks))
    assert NormalKernel([alpha]).values(0, np.array([x]))[0] == pytest.approx(expected, rel=1e-9)


def test_one_dimension_has_the_closed_form_at_a_million_points():
    error = worst_case_error(Lattice([1]), ProductWeights([1]), 2**20)
    assert error * 2**20 == pytest.approx(1 / math.sqrt(6), rel=1e-6)


@pytest.mark.parametrize("embedded_from", [None, 256])
@pytest.mark.parametrize("ratio", [0.5, 1e-3, 1e-30])
def test_vanishing_weights_leave_no_repeats(ratio, embedded_from):
    gamma = np.array([ratio**j for j in range(60)])
    for weights in (ProductWeights(gamma), PODWeights(gamma, log_factorials(60))):
        vector = build_lattice(weights, 1024, embedded_from=embedded_from).vector
        assert len(set(folded(vector, embedded_from or 1024))) == 60


def test_tiny_weights_lose_no_digits():
    # Only pairs matter in both cases, and a common factor does not change their ranking.
    pairs = build_lattice(PODWeights(decaying(12), [0, 0]), 1024)
    assert build_lattice(ProductWeights(1e-100 * decaying(12)), 1024) == pairs


def test_more_dimensions_than_candidates_uses_all_evenly():
    _, counts = np.unique(build_lattice(ProductWeights(decaying(24)), 32).vector, return_counts=True)
    assert counts.tolist() == [3] * 8


def test_dropped_orders_change_nothing():
    pod, product = PODWeights(decaying(200), np.zeros(200)), ProductWeights(decaying(200))
    lattice = build_lattice(product, 1024)
    assert build_lattice(pod, 1024) == lattice
    assert worst_case_error(lattice, pod, 1024) == pytest.approx(worst_case_error(lattice, product, 1024), 1e-10)


def test_squared_factorials_in_a_thousand_dimensions():
    # With one point and equal γ the error is a binomial sum, which integers give exactly.
    weights = PODWeights(np.full(1000, 6e-3 / 400), log_factorials(1000, 2))
    exact = sum(math.comb(1000, k) * math.factorial(k) ** 2 / 400_000**k for k in range(1, 1001))
    assert worst_case_error(Lattice([1] * 1000), weights, 1) == pytest.approx(math.sqrt(exact), rel=1e-9)


@pytest.mark.slow
def test_search_works_where_the_error_is_beyond_floats():
    beyond_floats = OrderWeights(1000, log_factorials(1000, 2))
    lattice = build_lattice(beyond_floats, 32)
    assert len(set(lattice.vector)) == 8
    assert worst_case_error(lattice, beyond_floats, 32) == math.inf


@each_kernel
@pytest.mark.parametrize("embedded_from", [None, 16])
def test_another_rounding_gives_the_same_vector(monkeypatch, kernel, embedded_from):
    weights, random, inverse = OrderWeights.order_two(5), np.random.default_rng(0), fft.irfft
    expected = build_lattice(weights, 4096, embedded_from=embedded_from, kernel=kernel)

    def noisy(spectrum, count):
        values = inverse(spectrum, count)
        return values + 1e-15 * values.std() * random.standard_normal(count)

    monkeypatch.setattr(fft, "irfft", noisy)
    for _ in range(3):
        assert build_lattice(weights, 4096, embedded_from=embedded_from, kernel=kernel) == expected


def test_progress_rises_to_its_total():
    calls = []
    build_lattice(ProductWeights(GAMMA), 64, embedded_from=16, progress=lambda *call: calls.append(call))
    assert calls == sorted(set(calls))
    assert calls[-1][0] == calls[0][1]


def test_default_has_no_repeats_on_any_level_with_room():
    lattice = default_lattice()
    assert (lattice.dimension, lattice.points) == (2048, 2**20)
    for n in 2 ** np.arange(6, 21):
        leading = lattice.vector[: n // 4]
        assert len(set(folded(leading, n))) == len(leading)


def test_default_is_rebuilt():
    rebuilt = build_lattice(ProductWeights(decaying(6)), 2**20, embedded_from=64)
    assert np.array_equal(rebuilt.vector, default_lattice().vector[:6])


@pytest.mark.slow
@pytest.mark.skipif(not KUO.exists(), reason="Kuo's vector is not part of this project")
def test_kuos_components_are_minimisers():
    weights, levels = OrderWeights.order_two(12), range(10, 21)
    kuo = read_lattice(KUO).vector[:12]
    alone = {m: build_lattice(weights, 2**m) for m in levels}
    search = Search(weights, UNIFORM, 20)
    search.append(0)
    for j in range(1, 12):
        leading = OrderWeights.order_two(j + 1)
        best = np.array([worst_case_error(alone[m], leading, 2**m) for m in levels])
        ours = search.rings.components[search.best(np.arange(2**18), levels, 2 * np.log(best))]
        ratios = [
            max([worst_case_error(Lattice([*kuo[:j], z]), leading, 2**m) for m in levels] / best)
            for z in (kuo[j], ours)
        ]
        assert ratios[0] == pytest.approx(ratios[1], rel=1e-6)
        assert 1.29 < ratios[0] < 1.44
        search.append(search.rings.turns(kuo)[j])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ProductWeights([1, -1]), r"gamma\[1\] is -1"),
        (lambda: ProductWeights([np.nan]), "finite"),
        (lambda: ProductWeights([]), "non-empty"),
        (lambda: SPODWeights([[1], [1, 2]], [0]), "table"),
        (lambda: PODWeights([1], [np.inf]), "log_orders"),
        (lambda: PODWeights([1], [-np.inf, 0]), "every order"),
        (lambda: NormalKernel([0]), "alpha"),
        (lambda: build_lattice(GAMMA, 8), "Give ProductWeights"),
        (lambda: build_lattice(ProductWeights(GAMMA), 100), "64 or 128"),
        (lambda: build_lattice(ProductWeights(GAMMA), 64, embedded_from=128), "embedded_from"),
        (lambda: build_lattice(ProductWeights(GAMMA), 64, kernel=NormalKernel([1])), "one for each"),
        (lambda: worst_case_error(Lattice([1]), ProductWeights(GAMMA), 8), "longer vector"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_search_beyond_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr("rtqmc.base.memory.machine_memory", lambda: 10**6)
    with pytest.raises(InputError, match="GB of memory"):
        build_lattice(ProductWeights(GAMMA), 2**16, embedded_from=8)
