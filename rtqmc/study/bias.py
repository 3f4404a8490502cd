"""What is left of an error, from the changes that refining the mesh, or adding modes, has made."""

from collections.abc import Sequence

from rtqmc.schemes.catalogue import Scheme

_SLOWEST_FALL = 2**0.5  # as at the tip of a slit, or where boundary conditions meet


def remainder(changes: Sequence[float], fastest: float) -> float:
    """The sum of all changes to come, if they go on falling as the last two did, by `fastest` at most.

    With one change there is nothing to observe, and halving is assumed.
    """
    if len(changes) < 2:
        return changes[-1]
    if changes[-1] * fastest <= changes[-2]:  # the last change may be small by chance, as when it changes sign
        return changes[-2] / fastest / (fastest - 1)
    return changes[-1] / (max(changes[-2] / changes[-1], _SLOWEST_FALL) - 1)


def mesh_bias(changes: Sequence[float], scheme: Scheme, is_field: bool) -> float:
    """The error on the finest mesh. No output converges faster than twice the order of the flux."""
    flux_order = scheme.degree + (scheme.name != "conforming")
    return remainder(changes, 2.0 ** (scheme.degree + 1 if is_field else 2 * flux_order))
