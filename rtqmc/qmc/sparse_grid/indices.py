"""Multi-indices, and the downward closed set of those that have been refined."""

from collections import defaultdict

# The sorted coordinates, each as often as its level: (0, 0, 7) has level 2 in y₁ and level 1 in y₈.
Index = tuple[int, ...]


def parents(index: Index) -> list[Index]:
    """The indices one level lower in one coordinate."""
    return [lowered(index, coordinate) for coordinate in dict.fromkeys(index)]


def lowered(index: Index, coordinate: int) -> Index:
    """The index one level lower in that coordinate."""
    place = index.index(coordinate)
    return index[:place] + index[place + 1 :]


class RefinedSet:
    """Starts with the centre alone. An index may be evaluated once all its parents are in the set."""

    def __init__(self, top_level: int) -> None:
        self._top_level = top_level
        self._members: set[Index] = {()}
        self._raised_in: dict[Index, list[int]] = defaultdict(list)

    def opened_by(self, index: Index) -> list[Index]:
        """The indices whose last missing parent is `index`."""
        # Only directions in which a parent was refined can qualify, so the dimension does not enter.
        directions = dict.fromkeys([index[-1], *self._raised_in[index[:-1]]])
        children = (tuple(sorted((*index, j))) for j in directions if index.count(j) < self._top_level)
        return [
            child for child in children if all(parent == index or parent in self._members for parent in parents(child))
        ]

    def blocking(self, index: Index) -> list[Index]:
        """The indices that must be refined before `index` can rise in the coordinates it has."""
        missing: dict[Index, None] = {}
        layer = [tuple(sorted((*index, j))) for j in set(index) if index.count(j) < self._top_level]
        while layer:
            layer = sorted({parent for child in layer for parent in parents(child)} - self._members)
            missing.update(dict.fromkeys(layer))
        return list(missing)

    def add(self, index: Index) -> None:
        """Mark `index` as refined."""
        self._members.add(index)
        for coordinate in dict.fromkeys(index):
            self._raised_in[lowered(index, coordinate)].append(coordinate)
