"""Where nodes are: their own coordinates, a local *SYSTEM, and the placing of their instance."""

from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.formats.abaqus.cards import Card, fields
from rtqmc.mesh.formats.abaqus.data import data_lines, real_table, whole
from rtqmc.mesh.limits import LARGEST_COORDINATE


class Motion(NamedTuple):
    """The rigid motion x ↦ rotation x + shift."""

    rotation: Floats
    shift: Floats

    def __call__(self, points: Floats) -> Floats:
        with np.errstate(all="ignore"):  # coordinates that are not finite are refused with the mesh's checks
            return self.rotation @ points + self.shift[:, None]


IDENTITY = Motion(np.eye(3), np.zeros(3))


def read_nodes(card: Card) -> tuple[Ints, Floats]:
    """The numbers of a *NODE card's nodes, and their rectangular coordinates, shape (3, nodes)."""
    table = real_table(data_lines(card.data), 4).T
    points = table[1:]
    system = card.choice("SYSTEM", "R")
    if "CYLINDRICAL".startswith(system):
        radius, angle, height = points
        cos, sin = _cos_and_sin(angle)
        points = np.array([radius * cos, radius * sin, height])
    elif system != "RC" and not "RECTANGULAR".startswith(system):
        raise InputError("this coordinate system is not supported. Give rectangular or cylindrical coordinates.")
    return whole(table[0]), points


def local_system(card: Card) -> Motion:
    """A *SYSTEM card gives the origin, then maybe a point on the x axis, then maybe one in the x-y plane."""
    lines = data_lines(card.data)
    if not lines:
        return IDENTITY
    table = _finite_table(lines, 6)
    origin = table[0, :3]
    if len(lines) == 1 and not fields(",".join(lines[0].split(",")[3:])):
        return Motion(np.eye(3), origin)
    along_x = table[0, 3:] - origin
    if len(lines) == 1:  # the z axis stays, and the x axis is projected onto the x-y plane
        along_x[2] = 0
        z = np.array([0.0, 0.0, 1.0])
    else:
        z = _unit(np.cross(along_x, table[1, :3] - origin))
    x = _unit(along_x)
    return Motion(np.column_stack([x, np.cross(z, x), z]), origin)


def placement(card: Card) -> Motion:
    """An *INSTANCE card gives a translation, and then a rotation by two points on its axis and an angle."""
    lines = data_lines(card.data)
    table = _finite_table(lines, 7)
    if len(lines) == 1 and table[0, 3:].any():  # the translation's line was left blank
        table = np.vstack([np.zeros(7), table])
    if len(table) > 2 or table[:1, 3:].any():
        raise InputError("the data lines are not a translation followed by a rotation. Correct them.")
    translation = table[0, :3] if lines else np.zeros(3)
    if len(table) < 2 or not table[1, 6]:
        return Motion(np.eye(3), translation)
    pivot = table[1, :3]
    axis = _unit(table[1, 3:6] - pivot)
    cos, sin = _cos_and_sin(table[1, 6])
    rotation = cos * np.eye(3) + sin * np.cross(np.eye(3), axis) + (1 - cos) * np.outer(axis, axis)  # Rodrigues
    return Motion(rotation, rotation @ (translation - pivot) + pivot)


def _cos_and_sin(degrees: Floats) -> tuple[Floats, Floats]:
    """Exact at right angles, so that a mesh turned into another coordinate plane lies exactly in it."""
    from scipy.special import cosdg, sindg

    return cosdg(degrees), sindg(degrees)


def _finite_table(lines: list[str], width: int) -> Floats:
    table = real_table(lines, width)
    if not (np.abs(table) < LARGEST_COORDINATE).all():
        raise InputError(f"a number is not finite, or is beyond {LARGEST_COORDINATE:g}. Correct it.")
    return table


def _unit(vector: Floats) -> Floats:
    length = np.linalg.norm(vector)
    if not length:
        raise InputError("the points do not define an axis or a plane. Move them apart.")
    return vector / length
