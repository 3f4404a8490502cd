"""Where every number of a batched Cholesky factor lives. Computed once for a sparsity pattern."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from rtqmc.base.arrays import Ints
from rtqmc.linalg.schedule import Group
from rtqmc.linalg.sparse import Sparse, ranges, scatter


@dataclass(frozen=True, slots=True)
class Step:
    """One group of fronts: its part of the storage and of a vector, and where its updates go."""

    pivots: int
    entries: slice  # of the storage, as (pivots, pivots, fronts) and then (pivots, border, fronts)
    slots: slice  # of a vector, as (pivots, fronts)
    border: Ints  # (border, fronts) slots; padding points at the spare last slot
    subtract_update: Sparse  # Schur update -> storage
    subtract_border: Sparse  # values on the border -> vector


class Layout:
    """Index maps for the factors of all matrices with one pattern.

    A batch of factors is one array of shape (`size`, samples). Each front owns the rows of its pivots, and its
    Schur update is subtracted straight from its ancestors' rows, so no update outlives its group.
    """

    def __init__(self, unknowns: int, groups: list[Group]) -> None:
        fronts = [front for group in groups for front in group.fronts]
        counts = np.array([len(group.fronts) for group in groups], dtype=np.int64)
        heights = np.array([group.pivots for group in groups], dtype=np.int64)
        widths = heights + np.array([group.border for group in groups], dtype=np.int64)
        entry_starts = np.concatenate([[0], np.cumsum(counts * heights * widths)])
        slot_starts = np.concatenate([[0], np.cumsum(counts * heights)])
        self.size, self.slot_count = int(entry_starts[-1]), int(slot_starts[-1]) + 1

        # Every slot, padding included, with its group, its row of the panel and its front in the group.
        group_of = np.repeat(np.arange(len(groups)), counts * heights)
        self._stride = counts[group_of]
        row, member = np.divmod(np.arange(self.slot_count - 1) - slot_starts[group_of], self._stride)
        self._height = heights[group_of]
        self._row_start = entry_starts[group_of] + row * self._height * self._stride + member
        # The columns of the border lie in a block of their own, this much further on.
        border_row = self._height * (self._height - 1) + row * (widths[group_of] - 2 * self._height)
        self._jump = border_row * self._stride
        self._front = (np.cumsum(counts) - counts)[group_of] + member
        diagonal = self._row_start + row * self._stride

        pivot_counts = np.array([len(front.pivots) for front in fronts], dtype=np.int64)
        real = row < pivot_counts[self._front]
        self.padding = diagonal[~real]
        is_root = np.array([not front.border for front in fronts], dtype=bool)
        self.last_pivots = diagonal[is_root[self._front] & (row == pivot_counts[self._front] - 1)]
        pivots = np.fromiter(chain.from_iterable(front.pivots for front in fronts), np.int64, unknowns)
        self.slots = np.empty(unknowns, dtype=np.int64)
        first_pivot = np.cumsum(pivot_counts) - pivot_counts
        self.slots[pivots[(first_pivot[self._front] + row)[real]]] = np.flatnonzero(real)

        borders = [self._sorted_border(group) for group in groups]
        self._index_columns(groups, borders, row)
        minus_ones = -np.ones(max((b.shape[1] * len(b) * (len(b) + 1) // 2 for b in borders), default=0))
        self.steps = [
            Step(
                group.pivots,
                slice(*entry_starts[index : index + 2].tolist()),
                slice(*slot_starts[index : index + 2].tolist()),
                border,
                scatter(self._update_targets(border), self.size, minus_ones),
                scatter(np.where(border < self.slot_count - 1, border, -1), self.slot_count, minus_ones),
            )
            for index, (group, border) in enumerate(zip(groups, borders, strict=True))
        ]

    def positions(self, rows: Ints, columns: Ints) -> Ints:
        """The storage rows of matrix entries. An entry and its mirror image share one."""
        slots = self.slots[rows], self.slots[columns]
        first, second = np.minimum(*slots), np.maximum(*slots)
        columns = self._column(first, second)
        jumps = self._jump[first] * (columns >= self._height[first])
        return self._row_start[first] + self._stride[first] * columns + jumps

    def _sorted_border(self, group: Group) -> Ints:
        lengths = np.array([len(front.border) for front in group.fronts])
        border = np.full((len(lengths), group.border), self.slot_count - 1)
        unknowns = np.fromiter(chain.from_iterable(front.border for front in group.fronts), np.int64)
        border[np.arange(group.border) < lengths[:, None]] = self.slots[unknowns]
        return np.ascontiguousarray(np.sort(border).T)

    def _index_columns(self, groups: list[Group], borders: list[Ints], rows: Ints) -> None:
        """A sorted table from (front, slot) to the column of that slot in the front's panel."""
        keys, columns, first = [self._front * self.slot_count + np.arange(len(rows))], [rows], 0
        for group, border in zip(groups, borders, strict=True):
            keys.append(((first + np.arange(border.shape[1])) * self.slot_count + border).ravel())
            columns.append(np.repeat(group.pivots + np.arange(group.border), border.shape[1]))
            first += border.shape[1]
        order = np.argsort(np.concatenate(keys))
        self._keys, self._columns = np.concatenate(keys)[order], np.concatenate(columns)[order]

    def _column(self, owners: Ints, slots: Ints) -> Ints:
        return self._columns[np.searchsorted(self._keys, self._front[owners] * self.slot_count + slots)]

    def _update_targets(self, border: Ints) -> Ints:
        """The storage row for each entry (entries, fronts) of a group's Schur update, or -1."""
        row_lengths = np.arange(len(border), 0, -1)
        diagonal, entries = np.cumsum(row_lengths) - row_lengths, row_lengths.sum()
        real = self.slot_count - 1 > border.T
        member, row = np.nonzero(real)
        slots, lengths = border.T[real], real.sum(axis=1)[member] - row

        # Neighbouring rows mostly go to one ancestor, so columns are looked up once for each such run.
        owner = self._front[slots]
        opens_run = (row == 0) | (owner != np.roll(owner, 1))
        heads, run = np.flatnonzero(opens_run), np.cumsum(opens_run) - 1
        run_owners = np.repeat(slots[heads], lengths[heads])
        columns = self._column(run_owners, slots[ranges(heads, lengths[heads])])
        offsets, is_border = self._stride[run_owners] * columns, columns >= self._height[run_owners]
        starts = (np.cumsum(lengths[heads]) - lengths[heads] - heads)[run] + np.arange(len(slots))

        targets = np.full(entries * border.shape[1], -1)
        places = ranges(diagonal[row], lengths) * border.shape[1] + np.repeat(member, lengths)
        looked_up = ranges(starts, lengths)
        jumps = np.repeat(self._jump[slots], lengths) * is_border[looked_up]
        targets[places] = np.repeat(self._row_start[slots], lengths) + offsets[looked_up] + jumps
        return targets
