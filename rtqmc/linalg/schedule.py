"""Independent fronts of nearly one shape, padded so that they are factored by the same NumPy calls."""

from collections.abc import Callable
from dataclasses import dataclass

from rtqmc.linalg.costs import front_cost, piece_overhead, step_overhead
from rtqmc.linalg.symbolic import Front

_CACHE_BYTES = 2**21


@dataclass(slots=True)
class Group:
    """Fronts padded to one number of `pivots`. Those in one of its `pieces` are padded to one border as well."""

    pivots: int
    pieces: list[list[Front]]


def schedule(levels: list[list[Front]], batch: int, itemsize: int) -> list[Group]:
    """Groups in an order of elimination: every front comes after its children."""
    capacity = _CACHE_BYTES / itemsize / batch
    return [
        group
        for level in levels
        for fronts in _by_pivots(level, batch)
        for group in _cache_sized(_by_border(fronts, batch), capacity)
    ]


def _by_pivots(fronts: list[Front], batch: int) -> list[list[Front]]:
    return _padded(
        fronts,
        lambda front: len(front.pivots),
        lambda front, pivots: front_cost(pivots, len(front.border)),
        lambda pivots: step_overhead(pivots) / batch,
    )


def _by_border(fronts: list[Front], batch: int) -> list[list[Front]]:
    pivots = max(len(front.pivots) for front in fronts)
    return _padded(
        fronts,
        lambda front: len(front.border),
        lambda _, border: front_cost(pivots, border),
        lambda border: piece_overhead(border) / batch,
    )


def _padded(
    fronts: list[Front],
    size_of: Callable[[Front], int],
    cost: Callable[[Front, int], float],
    overhead: Callable[[int], float],
) -> list[list[Front]]:
    """Largest first, the fronts of each size join those before them, until the padding outweighs the calls saved."""
    by_size: dict[int, list[Front]] = {}
    for front in fronts:
        by_size.setdefault(size_of(front), []).append(front)
    classes: list[list[Front]] = []
    waste = 0.0
    for size, members in sorted(by_size.items(), reverse=True):
        if classes:
            padded = size_of(classes[-1][0])
            waste += sum(cost(front, padded) - cost(front, size) for front in members)
        if classes and waste < overhead(size):
            classes[-1] += members
        else:
            classes.append(members)
            waste = 0.0
    return classes


def _cache_sized(classes: list[list[Front]], capacity: float) -> list[Group]:
    """Pieces whose updates stay in the cache while they are worked on, in groups whose pivots' blocks do."""
    pivots = max(len(front.pivots) for fronts in classes for front in fronts)
    groups: list[list[list[Front]]] = []
    held = 0
    for fronts in classes:
        border = len(fronts[0].border)
        count = min(len(fronts), 1 + int(len(fronts) * (pivots * (pivots + border) + border**2 / 2) / capacity))
        for index in range(count):
            piece = fronts[len(fronts) * index // count : len(fronts) * (index + 1) // count]
            if not groups or held * pivots * (pivots + border) > capacity:
                groups.append([])
                held = 0
            groups[-1].append(piece)
            held += len(piece)
    return [Group(max(len(front.pivots) for piece in pieces for front in piece), pieces) for pieces in groups]
