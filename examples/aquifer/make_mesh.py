"""Makes aquifer.msh: a vertical section, in metres, of two aquifers, a clay layer, and a well's screen.

Needs the `meshing` extra.
"""

from itertools import pairwise
from pathlib import Path

import gmsh

LENGTH, LEVELS = 240.0, (0.0, 24.0, 32.0, 60.0)
SCREEN = (159.0, 6.0, 161.0, 18.0)

gmsh.initialize()
shapes = gmsh.model.occ
layers = [(2, shapes.addRectangle(0, low, 0, LENGTH, high - low)) for low, high in pairwise(LEVELS)]
left, bottom, right, top = SCREEN
gravel, _ = shapes.cut(layers[:1], [(2, shapes.addRectangle(left, bottom, 0, right - left, top - bottom))])
shapes.fragment(gravel, layers[1:])
shapes.synchronize()

GROUPS = {
    (2, "gravel"): (0, LEVELS[0], LENGTH, LEVELS[1]),
    (2, "clay"): (0, LEVELS[1], LENGTH, LEVELS[2]),
    (2, "sand"): (0, LEVELS[2], LENGTH, LEVELS[3]),
    (1, "river"): (0, LEVELS[2], 0, LEVELS[3]),
    (1, "upland"): (LENGTH, LEVELS[2], LENGTH, LEVELS[3]),
    (1, "surface"): (0, LEVELS[3], LENGTH, LEVELS[3]),
    (1, "clay_base"): (0, LEVELS[1], LENGTH, LEVELS[1]),
    (1, "well"): SCREEN,
}
for (dim, name), (x0, y0, x1, y1) in GROUPS.items():
    inside = gmsh.model.getEntitiesInBoundingBox(x0 - 0.1, y0 - 0.1, -1, x1 + 0.1, y1 + 0.1, 1, dim)
    gmsh.model.addPhysicalGroup(dim, [tag for _, tag in inside], name=name)

gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, size: min(4.5, 0.8 + 0.12 * abs(complex(x - 160, y - 12))))
gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
gmsh.model.mesh.generate(2)
gmsh.write(str(Path(__file__).with_name("aquifer.msh")))
gmsh.finalize()
