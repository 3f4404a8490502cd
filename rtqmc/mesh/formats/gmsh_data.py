"""The $ElementData of a Gmsh file: arrays with one value an element."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.formats.gmsh_sections import Numbers, Sections
from rtqmc.mesh.formats.text import decoded


def element_data(sections: Sections, tags: Ints) -> dict[str, Floats]:
    """Each scalar view's first time step, for the elements with these `tags`. An element that it leaves out has NaN."""
    arrays: dict[str, Floats] = {}
    for name, own_tags, values in _scalar_views(sections):
        order = np.argsort(own_tags)
        places = order[np.minimum(np.searchsorted(own_tags[order], tags), len(order) - 1)]
        arrays.setdefault(name, np.where(own_tags[places] == tags, values[places], np.nan))
    return arrays


def _scalar_views(sections: Sections) -> Iterator[tuple[str, Ints, Floats]]:
    for body in sections.element_data:
        # A view that cannot be read is no fault of the mesh. A study that asks for it is told that it is not there.
        with suppress(InputError, ValueError, IndexError):
            headers = []
            for _ in ("strings", "reals", "integers"):
                count, _, body = body.lstrip().partition(b"\n")
                *lines, body = body.split(b"\n", int(count))
                headers.append(lines)
            components, elements = int(headers[2][1]), int(headers[2][2])
            if components == 1 and elements:
                tags, values = Numbers("ElementData", body, sections.layout).table(elements, ("int", 1), ("double", 1))
                yield decoded(headers[0][0]).strip().strip('"'), tags[:, 0], values[:, 0]
