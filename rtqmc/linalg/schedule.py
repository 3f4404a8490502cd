"""Independent fronts of nearly one shape, padded into groups that are factored by the same NumPy calls."""

from dataclasses import dataclass

from rtqmc.linalg.costs import front_cost, group_overhead
from rtqmc.linalg.symbolic import Front

_CACHE_BYTES = 2**20


@dataclass(slots=True)
class Group:
    """Fronts padded to `pivots` rows and `pivots + border` columns."""

    fronts: list[Front]
    pivots: int
    border: int

    def cost(self, batch: int) -> float:
        """Nanoseconds for each sample of a batch."""
        return len(self.fronts) * front_cost(self.pivots, self.border) + group_overhead(self.pivots) / batch


def schedule(levels: list[list[Front]], batch: int) -> list[Group]:
    """Groups in an order of elimination: every front comes after its children."""
    return [piece for level in levels for group in _merge_shapes(level, batch) for piece in _cache_sized(group, batch)]


def _merge_shapes(fronts: list[Front], batch: int) -> list[Group]:
    """Largest first, each shape joins the group where its padding costs least, if that beats its own calls."""
    shapes: dict[tuple[int, int], list[Front]] = {}
    for front in fronts:
        shapes.setdefault((len(front.pivots), len(front.border)), []).append(front)
    groups: list[Group] = []
    for (pivots, border), members in sorted(shapes.items(), key=lambda item: -front_cost(*item[0])):
        best, least = None, Group(members, pivots, border).cost(batch)
        for group in groups:
            padded = front_cost(max(pivots, group.pivots), max(border, group.border))
            growth = len(group.fronts) * (padded - front_cost(group.pivots, group.border))
            if (extra := len(members) * padded + growth) < least:
                best, least = group, extra
        if best is None:
            groups.append(Group(members, pivots, border))
        else:
            best.fronts += members
            best.pivots, best.border = max(pivots, best.pivots), max(border, best.border)
    return groups


def _cache_sized(group: Group, batch: int) -> list[Group]:
    """The group in pieces whose panels and updates stay in the cache while they are worked on."""
    numbers = group.pivots * (group.pivots + group.border) + group.border**2 / 2
    fronts = group.fronts
    count = min(len(fronts), 1 + int(8 * numbers * batch * len(fronts) / _CACHE_BYTES))
    pieces = (fronts[len(fronts) * i // count : len(fronts) * (i + 1) // count] for i in range(count))
    return [
        Group(piece, max(len(front.pivots) for front in piece), max(len(front.border) for front in piece))
        for piece in pieces
    ]
