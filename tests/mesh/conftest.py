from functools import cache

import numpy as np
import pytest
import skfem

import rtqmc

_CLASSES = {
    "interval": (skfem.MeshLine1, 1),
    "triangle": (skfem.MeshTri1, 2),
    "quadrilateral": (skfem.MeshQuad1, 2),
    "tetrahedron": (skfem.MeshTet1, 3),
    "hexahedron": (skfem.MeshHex1, 3),
}


@cache
def _grid_maker(cell):
    cls, dim = _CLASSES[cell]
    return lambda ticks: cls.init_tensor(*[np.asarray(ticks, dtype=float)] * dim)


@cache
def _jittered(grid):
    fem = grid(np.linspace(0, 1, 5))
    free = (fem.p > 0) & (fem.p < 1)
    free[0] &= fem.p[0] != 0.5
    points = fem.p + free * np.random.default_rng(0).uniform(-0.04, 0.04, fem.p.shape)
    return (
        rtqmc.as_mesh(type(fem)(points, fem.t))
        .with_regions({"left": lambda x: x[0] < 0.5})
        .with_boundaries({"inlet": lambda x: x[0] == 0})
        .with_boundaries({"screen": lambda x: x[0] == 0.5}, interior=True)
    )


@pytest.fixture(params=_CLASSES)
def grid(request):
    """Makes a scikit-fem tensor mesh of each cell type in turn, with the same ticks on every axis."""
    return _grid_maker(request.param)


@pytest.fixture
def jittered(grid):
    """The unit box with four cells an axis. Vertices move at random, except across the sides and x = 0.5."""
    return _jittered(grid)


@pytest.fixture
def read_file(tmp_path, monkeypatch):
    """Saves text or bytes under a name in `tmp_path`, and reads that file as a mesh.

    Tests call this thousands of times. Asking the system for its memory and overwriting a file each take longer than
    parsing a small one, so the memory is fixed and an old file is removed first.
    """
    monkeypatch.setattr("rtqmc.base.memory.machine_memory", lambda: 2**32)

    def read_file(name, contents):
        path = tmp_path / name
        path.unlink(missing_ok=True)
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return rtqmc.read_mesh(path)

    return read_file
