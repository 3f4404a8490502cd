"""Files written by Gmsh and Netgen themselves, where those are installed."""

import pytest

from rtqmc import InputError, read_mesh


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError):
        pytest.skip("needs Gmsh")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.5)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.5)
    yield gmsh
    gmsh.finalize()


def written(gmsh, folder, **options):
    for option, value in options.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.write(str(folder / "a.msh"))
    return folder / "a.msh"


def unit_box(gmsh, dim, cells_named=True):
    occ = gmsh.model.occ
    shape = [(0, occ.addPoint(0, 0, 0))]
    for axis in range(dim):
        shape = occ.extrude(shape, *[int(axis == i) for i in range(3)])[1:2]
    occ.synchronize()
    if cells_named:
        gmsh.model.addPhysicalGroup(dim, [shape[0][1]], name="rock")
    sides = gmsh.model.getBoundary(shape, oriented=False)
    gmsh.model.addPhysicalGroup(dim - 1, [tag for _, tag in sides], name="sides")


@pytest.mark.parametrize("variant", ["plain", "third order", "tensor", "partitioned"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_every_way_of_saving(gmsh, dim, variant, tmp_path):
    unit_box(gmsh, dim)
    if variant == "tensor":
        gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", dim - 1)
    gmsh.model.mesh.generate(dim)
    if variant == "third order":
        gmsh.model.mesh.setOrder(3)
    if variant == "partitioned":
        gmsh.model.mesh.partition(2)
    for version in (4.1, 2.2):
        for binary, parametric in [(0, 0), (0, 1), (1, 0), (1, 1)]:
            mesh = read_mesh(written(gmsh, tmp_path, MshFileVersion=version, Binary=binary, SaveParametric=parametric))
            assert mesh.summary()["regions"] == pytest.approx({"rock": 1})
            assert mesh.summary()["boundaries"] == pytest.approx({"sides": 2 * dim})
            assert len(mesh.repairs) == (variant == "third order")


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_boundary_alone_is_refused(gmsh, dim, version, tmp_path):
    unit_box(gmsh, dim, cells_named=False)
    gmsh.model.mesh.generate(dim)
    with pytest.raises(InputError, match=r"no (2D or )?3D cells.*Physical"):
        read_mesh(written(gmsh, tmp_path, MshFileVersion=version))


def test_curved_cells_are_reported(gmsh, tmp_path):
    gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    mesh = read_mesh(written(gmsh, tmp_path))
    assert f"Straightened {len(mesh.fem.boundary_facets())} curved" in mesh.repairs[-1]


@pytest.mark.parametrize(("inner", "outer"), [(8, 16), (16, 8), (7, 50), (50, 7), (20, 21), (4, 8)])
def test_a_round_interface_that_does_not_match_is_refused(gmsh, inner, outer, tmp_path):
    occ = gmsh.model.occ
    circles = [occ.addCircle(0, 0, 0, radius) for radius in (1, 1, 2)]
    loops = [occ.addCurveLoop([circle]) for circle in circles]
    occ.addPlaneSurface(loops[:1])
    occ.addPlaneSurface(loops[:0:-1])
    occ.synchronize()
    for circle, count in zip(circles, (inner, outer), strict=False):
        gmsh.model.mesh.setTransfiniteCurve(circle, count + 1)
    gmsh.model.mesh.generate(2)
    with pytest.raises(InputError, match="do not match"):
        read_mesh(written(gmsh, tmp_path))


@pytest.mark.parametrize("name", ["a.vol", "a.vol.gz"])
def test_netgen_solid(name, tmp_path):
    occ = pytest.importorskip("netgen.occ")
    sand, clay = occ.Box((0, 0, 0), (1, 1, 1)).mat("sand"), occ.Box((1, 0, 0), (3, 1, 1)).mat("clay")
    sand.faces.Min(occ.X).name = "inlet"
    occ.OCCGeometry(occ.Glue([sand, clay])).GenerateMesh(maxh=2).Save(str(tmp_path / name))
    summary = read_mesh(tmp_path / name).summary()
    assert summary["regions"] == pytest.approx({"sand": 1, "clay": 2})
    assert summary["boundaries"]["inlet"] == pytest.approx(1)
