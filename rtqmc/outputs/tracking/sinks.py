"""Sinks that are spread over cells: leakage, drains, evaporation, and for a particle that goes backwards, recharge.

A particle stands for a parcel of water. A cell of pore volume V that loses S takes the share S / V of it in each unit
of time, so the parcel ends a little in every such cell on its way.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.discrete.balance import SOURCES, Flows, spread_sources
from rtqmc.discrete.discretization import Discretization
from rtqmc.outputs.tracking.places import SOURCE, Place, leak_places
from rtqmc.qmc.rules import fixed_samples
from rtqmc.solvers.batch import Batch

_TRIED_INPUTS = 256
_ROUNDING = 1e-13  # of the largest source, wells included
_NEGLIGIBLE = 1e-9  # a share of a particle's water
_ALL_TAKEN = 50.0  # an exponent of decay


class Losses(NamedTuple):
    """The `shares` (places, n) of n particles' water that spread sinks took, and the same times its mean age."""

    shares: Floats
    spent: Floats


class SpreadSinks:
    """The `places` among them at which water can end: each of a problem's `leaks`, and the source if it takes any."""

    def __init__(self, discretization: Discretization, backward: bool, wanted: Sequence[Place]) -> None:
        problem, self._direction = discretization.problem, -1.0 if backward else 1.0
        self.places, tables = leak_places(problem), list(dict.fromkeys(leak.table for leak in problem.leaks))
        self._rows = {leak: tables.index(leak.table) for leak in problem.leaks}  # one table's entries never overlap
        owners = [np.zeros(problem.mesh.cell_count, dtype=int) for _ in tables]
        for index, (leak, row) in enumerate(self._rows.items()):
            owners[row][leak.members] = index
        if SOURCE in wanted or self._source_takes_water(discretization):
            owners.append(np.full(problem.mesh.cell_count, len(self.places)))
            self.places.append(SOURCE)
        self.owners = np.array(owners)  # the place of each row of `rates`, by cell

    def _source_takes_water(self, discretization: Discretization) -> bool:
        inputs, table = discretization.problem.random, discretization.load_table
        y = fixed_samples(_TRIED_INPUTS, inputs.count, inputs.source)
        batches = [y] if table.is_constant else np.split(y, 16)
        flows = (discretization.balance.given_flows(table.at(inputs.at(rows))) for rows in batches)
        return any(self._taken_by_source(given).any() for given in flows)

    def _taken_by_source(self, flows: Flows) -> Floats:
        taken = -self._direction * spread_sources(flows)
        return np.where(taken > _ROUNDING * np.abs(flows[SOURCES]).max(axis=0), taken, 0.0)

    def rates(self, batch: Batch) -> Floats:
        """What each kind of sink takes from each cell, shape (kinds, cells, B)."""
        flows, balance, rates = batch.flows, batch.discretization.balance, np.zeros((*self.owners.shape, len(batch.y)))
        for leak, row in self._rows.items():
            rates[row, leak.members] = np.maximum(self._direction * balance.through(leak, flows), 0.0)
        if SOURCE in self.places:
            rates[-1] = self._taken_by_source(flows)
        return rates


class Parcels:
    """The water that each of `count` particles has `kept`, from 1 down, and its `losses`."""

    def __init__(self, sinks: SpreadSinks, batch: Batch, count: int) -> None:
        self._owners, self.kept = sinks.owners, np.ones(count)
        self._rates = sinks.rates(batch) if sinks.places else np.zeros((0, 0, len(batch.y)))
        self.losses = Losses(*np.zeros((2, len(sinks.places), count)))

    def cross(
        self, particles: Ints, cells: Ints, samples: Ints, times: Floats, volumes: Floats, durations: Floats
    ) -> None:
        """Take the sinks' shares of particles that enter cells at these `times`.

        `durations` are for a pore volume of 1, and infinite for a particle that stays.
        """
        rates = self._rates[:, cells, samples]
        total = rates.sum(axis=0)
        exponents = np.where(total > 0, np.minimum(total * durations, _ALL_TAKEN), 0.0)
        taken, left = -np.expm1(-exponents), np.exp(-exponents)
        spent = taken * times + np.where(total > 0, volumes / total, 0.0) * (taken - exponents * left)
        for owners, rate in zip(self._owners, rates, strict=True):
            water = self.kept[particles] * np.where(rate > 0, rate / total, 0.0)
            self.losses.shares[owners[cells], particles] += water * taken
            self.losses.spent[owners[cells], particles] += water * spent
        self.kept[particles] *= left

    def are_losing(self, cells: Ints, samples: Ints) -> Bools:
        """Whether any spread sink takes water in these cells."""
        return np.asarray(self._rates[:, cells, samples].any(axis=0) if len(self._rates) else False)

    def taken_in(self, cells: Ints) -> Floats:
        """What each spread sink takes from these cells, shape (places, B)."""
        taken = np.zeros((len(self.losses.shares), self._rates.shape[-1]))
        for owners, rates in zip(self._owners, self._rates, strict=True):
            np.add.at(taken, owners[cells], rates[cells])
        return taken

    def are_spent(self, particles: Ints) -> Bools:
        """Whether next to nothing is left of them."""
        return self.kept[particles] < _NEGLIGIBLE
