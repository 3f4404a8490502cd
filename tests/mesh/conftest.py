import numpy as np
import pytest
import skfem

from rtqmc.mesh import as_mesh

_CLASSES = {
    "interval": (skfem.MeshLine1, 1),
    "triangle": (skfem.MeshTri1, 2),
    "quadrilateral": (skfem.MeshQuad1, 2),
    "tetrahedron": (skfem.MeshTet1, 3),
    "hexahedron": (skfem.MeshHex1, 3),
}


@pytest.fixture(params=_CLASSES)
def grid(request):
    """Makes a scikit-fem tensor mesh of each cell type in turn, with the same ticks on every axis."""
    cls, dim = _CLASSES[request.param]
    return lambda ticks: cls.init_tensor(*[np.asarray(ticks, dtype=float)] * dim)


@pytest.fixture
def jittered(grid):
    """The unit box with four cells an axis. Vertices move at random, except across the sides and x = 0.5."""
    fem = grid(np.linspace(0, 1, 5))
    free = (fem.p > 0) & (fem.p < 1)
    free[0] &= fem.p[0] != 0.5
    points = fem.p + free * np.random.default_rng(0).uniform(-0.04, 0.04, fem.p.shape)
    return (
        as_mesh(type(fem)(points, fem.t))
        .with_regions({"left": lambda x: x[0] < 0.5})
        .with_boundaries({"inlet": lambda x: x[0] == 0})
        .with_boundaries({"screen": lambda x: x[0] == 0.5}, interior=True)
    )
