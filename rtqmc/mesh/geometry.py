"""The maps from the reference cell. `corners` always has shape (dim, corners, cells)."""

import itertools
import math

import numpy as np
import skfem

from rtqmc.base.arrays import Floats
from rtqmc.mesh.cells import CellKind

ROUNDING = 8 * float(np.finfo(float).eps)
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)
_NEWTON_STEPS = 40


def lattice(ticks: Floats, dim: int) -> Floats:
    """The tensor grid on `ticks`, shape (dim, len(ticks)^dim)."""
    return np.array(list(itertools.product(ticks, repeat=dim))).T


def jacobian(kind: CellKind, corners: Floats, reference: Floats) -> Floats:
    """J[i, j] = dx_i/dX_j at one reference point (dim,), shape (dim, dim, cells)."""
    gradients = kind.shape_functions(reference[:, None])[1][..., 0]
    return gradients.T @ (corners - corners[:, :1])


def adjugate(matrices: Floats) -> tuple[Floats, Floats]:
    """det(J) J⁻¹ and det(J) for matrices J of shape (dim, dim, ...)."""
    if len(matrices) == 1:
        rows = np.ones_like(matrices)
    elif len(matrices) == 2:
        rows = np.array([[matrices[1, 1], -matrices[0, 1]], [-matrices[1, 0], matrices[0, 0]]])
    else:
        rows = np.array([np.cross(matrices[:, i - 2], matrices[:, i - 1], axis=0) for i in range(3)])
    return rows, (rows[0] * matrices[:, 0]).sum(axis=0)


def signed_measures(kind: CellKind, corners: Floats) -> Floats:
    """The integral of det(J) over the reference cell, which two Gauss points an axis give exactly."""
    if kind.is_simplex:
        return adjugate(jacobian(kind, corners, np.zeros(kind.dim)))[1] / math.factorial(kind.dim)
    return np.mean([adjugate(jacobian(kind, corners, at))[1] for at in lattice(_GAUSS, kind.dim).T], axis=0)


def facet_normals(corners: Floats) -> Floats:
    """A normal of arbitrary length and sign at the middle of each facet, shape (dim, facets)."""
    if len(corners) == 1:
        return np.ones_like(corners[:, 0])
    if len(corners) == 2:
        along = corners[:, 1] - corners[:, 0]
        return np.array([along[1], -along[0]])
    return np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1], axis=0)


def facet_measures(fem: skfem.Mesh) -> Floats:
    """Shape (facets,). A point has measure one, and a warped face is integrated by a Gauss rule."""
    corners = fem.p[:, fem.facets]
    if len(fem.facets) < 4:
        return np.linalg.norm(facet_normals(corners), axis=0) / math.factorial(len(corners) - 1)
    a, b, c, d = corners.swapaxes(0, 1)
    normals = (
        np.cross((1 - t) * (b - a) + t * (c - d), (1 - s) * (d - a) + s * (c - b), axis=0)
        for s, t in lattice(_GAUSS, 2).T
    )
    return np.mean([np.linalg.norm(normal, axis=0) for normal in normals], axis=0)


def is_affine(kind: CellKind, corners: Floats, rounding: float) -> bool:
    """Whether every map is affine, up to an error of `rounding` in the coordinates."""
    if kind.is_simplex:
        return True
    middle = np.full(kind.dim, 0.5)
    matrices = jacobian(kind, corners, middle)
    straight = np.einsum("ijn,jc->icn", matrices, kind.reference_corners - 0.5)
    bend = corners - corners.mean(axis=1, keepdims=True) - straight
    rows, determinants = adjugate(matrices)
    allowed = 1e-9 * np.abs(determinants) + rounding * np.linalg.norm(rows, axis=1)
    return bool((np.abs(np.einsum("jin,icn->jcn", rows, bend)) <= allowed[:, None]).all())


def invert_maps(kind: CellKind, corners: Floats, points: Floats) -> tuple[Floats, Floats]:
    """The reference points X (dim, n, Q) of points (dim, n, Q), and dX/dx, which broadcasts with them.

    Newton's method runs in reference coordinates, so units do not matter. Where it finds no
    preimage, which happens only outside the cell, X is NaN.
    """
    points, corners = points - corners[:, 0, :, None], corners - corners[:, :1]
    middle = kind.reference_corners.mean(axis=1)
    rows, determinants = adjugate(jacobian(kind, corners, middle))
    inverse = (rows / determinants)[..., None]
    offsets = points - corners.mean(axis=1)[..., None]
    reference = middle[:, None, None] + (inverse * offsets).sum(axis=1)
    if kind.is_simplex:
        return reference, inverse
    inverse = np.repeat(inverse, points.shape[2], axis=3)
    noise = 1e-10 + ROUNDING * np.einsum("jinq,in->nq", np.abs(inverse), np.abs(corners).max(axis=1))
    active = np.arange(points.shape[1])
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            values, gradients = kind.shape_functions(reference[:, active])
            own = corners[:, :, active]
            rows, determinants = adjugate(np.einsum("icn,cjnq->ijnq", own, gradients))
            inverse[:, :, active] = rows / determinants
            misses = points[:, active] - np.einsum("icn,cnq->inq", own, values)
            steps = (rows * misses).sum(axis=1) / determinants
            reference[:, active] += steps
            moving = ~(np.abs(steps) <= noise[active]).all(axis=0)
            unsettled = moving.any(axis=1)
            active, moving = active[unsettled], moving[unsettled]
            if not active.size:
                break
    reference[:, active] = np.where(moving, np.nan, reference[:, active])
    return reference, inverse


def depths(kind: CellKind, corners: Floats, points: Floats) -> Floats:
    """How far each of the points (dim, n) lies inside its cell: negative or NaN outside."""
    reference, inverse = (array[..., 0] for array in invert_maps(kind, corners, points[..., None]))
    with np.errstate(all="ignore"):
        if kind.is_simplex:
            to_last = (1 - reference.sum(axis=0)) / np.linalg.norm(inverse.sum(axis=0), axis=0)
            return np.minimum((reference / np.linalg.norm(inverse, axis=1)).min(axis=0), to_last)
        return (np.minimum(reference, 1 - reference) / np.linalg.norm(inverse, axis=1)).min(axis=0)
