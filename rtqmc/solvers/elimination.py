"""The part of a hybridized scheme's static condensation that is the same for all samples.

The cell's equations are those of `schemes/hybridized.py`:

    A q − Bᵀ u + C m = 0,        B q + S u − T m = f.

Tested with a head in the kernel of S, the second is a constraint on q alone. It is met by `q = P f + Z z`, where P is a
right inverse of the constraint and Z spans the fluxes that satisfy it for f = 0. The rest of the second equation gives
the rest of u, through the pseudo-inverse S⁺. Testing the first equation with Z leaves one definite matrix for z:

    (Zᵀ A Z + Zᵀ Bᵀ S⁺ B Z) z = r − Zᵀ (C − Bᵀ S⁺ T) m.

With no stabilization every head is in the kernel, and Z spans the divergence-free fluxes. In LDG-H none is, and Z spans
all fluxes. HHO of degree 1 lies between.
"""

from dataclasses import dataclass

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.discrete.blocks import Blocks

_RANK_TOLERANCE = 1e-12
_NEGATIVE = 1e6  # times that: an eigenvalue that rounding cannot explain, even on a stretched cell


@dataclass(frozen=True)
class Elimination:
    """Matrices (cells, ·, ·) that give a cell's solution from z, the trace m and the source's moments f.

    q = Z z + P f. The part of u that the stabilization determines is `head_from_z` z + `head_from_m` m +
    `head_from_f` f. The part in the kernel of S is Pᵀ (A q + C m − Bᵀ times the other part).
    """

    Z: Floats
    P: Floats | None  # None if S has no kernel
    head_from_z: Floats | None  # None, like the next two, if S is zero
    head_from_m: Floats | None
    head_from_f: Floats | None
    coupling: Floats  # E: its rows for z, and then those of the `penalty`
    fixed: Floats | None  # Zᵀ Bᵀ S⁺ B Z
    load_from_f: Floats | None  # the part of r that does not depend on the coefficient
    moments_from_f: Floats  # g


def eliminate(name: str, blocks: Blocks, orthonormal: Floats, roundest: int) -> Elimination:
    """`orthonormal` holds an orthonormal basis of each cell's fluxes. Ranks are judged on the `roundest` cell."""
    B, C, S, T = blocks.B, blocks.C, blocks.S, blocks.T
    heads = S.shape[1]
    rank = int(_ranks(name, S[roundest], S[roundest]))
    P: Floats | None
    if rank == 0:
        Z, P = _constrained(name, B, orthonormal, roundest)
        return Elimination(Z, P, None, None, None, Z.mT @ C, None, None, C.mT @ P)

    remainder: Floats = np.eye(heads)  # what P leaves of the source, for the stabilization to carry
    if rank == heads:
        Z, P, pseudo_inverse = orthonormal, None, np.linalg.inv(S)
    else:
        values, vectors = np.linalg.eigh(S)
        kernel, others = vectors[:, :, : heads - rank], vectors[:, :, heads - rank :]
        pseudo_inverse = others / values[:, None, heads - rank :] @ others.mT
        Z, right_inverse = _constrained(name, kernel.mT @ B, orthonormal, roundest)
        P = right_inverse @ kernel.mT
        remainder = remainder - B @ P

    divergence = B @ Z
    from_z, from_m, from_f = -pseudo_inverse @ divergence, pseudo_inverse @ T, pseudo_inverse @ remainder
    coupling = Z.mT @ C - divergence.mT @ from_m
    penalty = penalty_root(name, blocks.G - T.mT @ from_m, blocks.G)
    moments = T.mT @ from_f if P is None else T.mT @ from_f + C.mT @ P
    coupling = np.concatenate([coupling, penalty], axis=1)
    return Elimination(Z, P, from_z, from_m, from_f, coupling, -divergence.mT @ from_z, divergence.mT @ from_f, moments)


def _constrained(name: str, constraint: Floats, orthonormal: Floats, roundest: int) -> tuple[Floats, Floats]:
    """An orthonormal basis of the fluxes with `constraint @ q = 0`, and a right inverse of the constraint."""
    rank, scaled = constraint.shape[1], constraint @ orthonormal
    if np.linalg.matrix_rank(scaled[roundest], rtol=_RANK_TOLERANCE) < rank:
        raise InputError(
            f"the scheme {name} does not determine u on a cell: its spaces fail the inf-sup condition. "
            "Take a smaller space for u or a larger one for q, or add a stabilization."
        )
    basis, triangle = np.linalg.qr(scaled.mT, mode="complete")
    return orthonormal @ basis[:, :, rank:], orthonormal @ basis[:, :, :rank] @ np.linalg.inv(triangle[:, :rank]).mT


def has_one_rank(name: str, S: Floats) -> bool:
    """Whether S has the same rank on every cell, as `eliminate` needs."""
    return bool(np.ptp(_ranks(name, S, S)) == 0)


def penalty_root(name: str, penalty: Floats, beside: Floats) -> Floats:
    """N with `Nᵀ N = penalty` on each cell, so that −N m can join z. Rounding is judged `beside` a block."""
    least = _RANK_TOLERANCE * np.abs(beside).max(axis=(1, 2))
    if (np.abs(penalty).max(axis=(1, 2)) <= least).all():
        return penalty[:, :0]
    values, vectors = np.linalg.eigh(penalty)
    if (values[:, 0] < -_NEGATIVE * least).any():
        raise _not_semidefinite(name)
    rank = int((values > least[:, None]).sum(axis=1).max())
    return (np.sqrt(np.maximum(values[:, None, : -rank - 1 : -1], 0.0)) * vectors[:, :, : -rank - 1 : -1]).mT


def _ranks(name: str, matrices: Floats, beside: Floats) -> Ints:
    values, least = np.linalg.eigvalsh(matrices), _RANK_TOLERANCE * np.abs(beside).max(axis=(-2, -1))
    if (values[..., 0] < -least).any() or (np.abs(matrices - matrices.mT).max(axis=(-2, -1)) > least).any():
        raise _not_semidefinite(name)
    return (values > least[..., None]).sum(axis=-1)


def _not_semidefinite(name: str) -> InputError:
    return InputError(
        f"the stabilization of the scheme {name} is not symmetric and positive semidefinite. Check its form."
    )
