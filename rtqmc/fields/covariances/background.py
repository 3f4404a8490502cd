"""A regular grid over the bounding box, weighted by the domain. It does not depend on the mesh's cells."""

import itertools
from dataclasses import dataclass

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.mesh import Mesh, locate

_MOST_BOXES = 2**19
_TEST_POINTS = 32
# Probes sit at irrational places in their box, so that no boundary passes through one.
_TEST_STRIDES = np.array([1, 7, 19])
_TEST_SHIFTS = np.sqrt([2.0, 6.0, 21.0]) % 1


@dataclass(frozen=True, eq=False)
class Background:
    """Equal boxes that tile the bounding box. Both arrays have one entry per box."""

    filled: Floats
    """The share of each box that lies in the domain."""
    near: Bools
    """True for every box that meets the domain, and for some that do not."""


def background(mesh: Mesh, extents: Floats, nodes: int) -> Background:
    """A grid of which about `nodes` boxes meet the domain.

    `extents` (dim,) are the sides of the bounding box in units in which the boxes should be cubes.
    """
    fill = mesh.measure / np.prod(mesh.bounds[1] - mesh.bounds[0])
    if fill > 1 - 1e-6:
        shape = _shape(extents, nodes)
        return Background(np.ones(shape), np.ones(shape, dtype=bool))
    boxes = min(nodes / fill, _MOST_BOXES)
    while True:
        shape = _shape(extents, boxes)
        near = _near(mesh, shape, nodes)
        filled = _filled(mesh, near)
        excess = np.count_nonzero(filled) / nodes
        if excess <= 1.1:
            # Unless the domain is slender, it costs little to serve the whole bounding box.
            return Background(filled, near | (near.size <= 4 * nodes))
        boxes /= excess


def _shape(extents: Floats, boxes: float) -> tuple[int, ...]:
    """The finest grid of at most `boxes` near cubes. Short sides get a little more than their share."""
    densities = np.exp(np.arange(-1.5, np.log(boxes), 0.001)) / extents.max()
    shapes = np.ceil(np.outer(densities, extents) + 0.7499)
    return tuple(int(side) for side in shapes[shapes.prod(axis=1) <= boxes * (1 + 1e-5)][-1])


def _near(mesh: Mesh, shape: tuple[int, ...], nodes: int) -> Bools:
    """The boxes that meet the bounding box of some cell."""
    fem, sides = mesh.fem, np.array(shape)[:, None, None]
    low, extent = fem.p.min(axis=1)[:, None, None], np.ptp(fem.p, axis=1)[:, None, None]
    while True:
        corners = (fem.p[:, fem.t] - low) / extent * sides
        first = np.maximum(corners.min(axis=1) - 1e-3, 0).astype(int)
        beyond = np.minimum(corners.max(axis=1) + 1 + 1e-3, sides[:, 0]).astype(int)
        near = _covered(first, beyond, shape)
        if near.sum() <= 4 * nodes or fem.nelements > nodes:
            return near
        fem = fem.refined()  # a long slanted cell has a bounding box that is mostly empty


def _covered(first: Ints, beyond: Ints, shape: tuple[int, ...]) -> Bools:
    """The union of the index ranges first ≤ i < beyond, each of shape (dim, n)."""
    jumps = np.zeros(np.add(shape, 1), dtype=int)
    for ends in itertools.product((0, 1), repeat=len(shape)):
        np.add.at(jumps, tuple(np.where(np.array(ends)[:, None], beyond, first)), (-1) ** sum(ends))
    for axis in range(len(shape)):
        jumps = jumps.cumsum(axis=axis)
    return jumps[tuple(map(slice, shape))] > 0


def _filled(mesh: Mesh, near: Bools) -> Floats:
    """The share of a small lattice of probes in each box that falls in the domain."""
    dim = mesh.dim
    offsets = (
        np.outer(_TEST_STRIDES[:dim], np.arange(_TEST_POINTS)) % _TEST_POINTS + _TEST_SHIFTS[:dim, None]
    ) / _TEST_POINTS
    places = (np.array(np.nonzero(near))[:, :, None] + offsets[:, None]).reshape(dim, -1)
    low, high = mesh.bounds
    inside = locate(mesh, low[:, None] + places * ((high - low) / near.shape)[:, None]) >= 0
    filled = np.zeros(near.shape)
    filled[near] = inside.reshape(-1, _TEST_POINTS).mean(axis=1)
    return filled
