"""Write the files in this folder with VTK and Gmsh, which the tests themselves do not need.

Every VTK sample fills a box 2 long and 1 wide. MaterialIDs is 7 left of x = 1, and 12 right of it.
"""

from pathlib import Path

import gmsh
import numpy as np
import vtk
from vtk.util.numpy_support import numpy_to_vtk, vtk_to_numpy

FOLDER = Path(__file__).parent


def output(algorithm, data=None):
    if data is not None:
        algorithm.SetInputData(data)
    algorithm.Update()
    return algorithm.GetOutput()


def add(data, name, values):
    array = numpy_to_vtk(values, deep=True)
    array.SetName(name)
    data.GetCellData().AddArray(array)
    return array


def labelled(data):
    x = vtk_to_numpy(output(vtk.vtkCellCenters(), data).GetPoints().GetData())[:, 0]
    flux = add(data, "flux", np.ones((len(x), 3)))
    flux.SetComponentName(1, "north")  # this and the range become METADATA
    flux.GetRange(-1)
    add(data, "MaterialIDs", np.where(x < 1, 7, 12).astype(np.int32))
    rock = vtk.vtkStringArray()
    rock.SetName("rock")
    for centre in x:
        rock.InsertNextValue("grès fin" if centre < 1 else "")
    data.GetCellData().AddArray(rock)
    empty = vtk.vtkIntArray()
    empty.SetName("empty")
    data.GetFieldData().AddArray(empty)
    return data


def cells(cell_type, length=2):
    source = vtk.vtkCellTypeSource()
    source.SetCellType(cell_type)
    source.SetBlocksDimensions(length, 1, 1)
    source.SetCellOrder(3)
    grid = output(source)
    grid.GetPointData().Initialize()
    return labelled(grid)


def image(*shape):
    data = vtk.vtkImageData()
    data.SetDimensions(*shape)
    return labelled(data)


def write_vtu(name, data, mode="raw", compressor="ZLib", header=32, big_endian=False, pieces=1):
    writer = vtk.vtkXMLUnstructuredGridWriter()
    source = vtk.vtkTrivialProducer()
    source.SetOutput(output(vtk.vtkAppendFilter(), data) if not data.IsA("vtkUnstructuredGrid") else data)
    splitter = vtk.vtkExtractUnstructuredGridPiece()
    splitter.SetInputConnection(source.GetOutputPort())
    writer.SetInputConnection((splitter if pieces > 1 else source).GetOutputPort())
    writer.SetNumberOfPieces(pieces)
    writer.SetDataMode({"ascii": 0, "inline": 1}.get(mode, 2))
    writer.SetEncodeAppendedData(mode == "base64")
    getattr(writer, f"SetCompressorTypeTo{compressor}")()
    writer.SetHeaderType(header)
    writer.SetByteOrder(0 if big_endian else 1)
    writer.SetBlockSize(64 if name.startswith("triangles") else 32768)
    writer.SetFileName(str(FOLDER / f"{name}.vtu"))
    writer.Write()


def write_legacy(name, data, version, binary):
    writer = vtk.vtkUnstructuredGridWriter() if data.IsA("vtkUnstructuredGrid") else vtk.vtkDataSetWriter()
    writer.SetInputData(data)
    writer.SetFileVersion(version)
    writer.SetFileType(2 if binary else 1)
    writer.SetFileName(str(FOLDER / f"{name}.vtk"))
    writer.Write()


def vtk_samples():
    triangles = cells(vtk.VTK_TRIANGLE)
    write_vtu("triangles_ascii", triangles, "ascii")
    write_vtu("triangles_inline", triangles, "inline", "None", 64, big_endian=True)
    write_vtu("triangles_inline_lz4", triangles, "inline", "LZ4")
    write_vtu("triangles_base64", triangles, "base64", "None")
    write_vtu("triangles_base64_lzma", triangles, "base64", "LZMA", 64)
    write_vtu("triangles_raw", triangles, "raw", "None", 64)
    write_vtu("triangles_raw_zlib", triangles, big_endian=True)
    write_vtu("pieces", triangles, pieces=2)
    write_vtu("voxels", image(3, 2, 2))
    write_vtu("lagrange_triangles", cells(vtk.VTK_LAGRANGE_TRIANGLE))
    write_vtu("quadratic_hexahedra", cells(vtk.VTK_QUADRATIC_HEXAHEDRON))
    with_ghost = cells(vtk.VTK_QUAD, length=3)
    add(with_ghost, "vtkGhostType", np.array([0, 0, 1], dtype=np.uint8))
    write_vtu("ghost", with_ghost)

    strips = vtk.vtkPolyData()
    strips.SetPoints(vtk.vtkPoints())
    for x, y in np.ndindex(3, 2):
        strips.GetPoints().InsertNextPoint(x, y, 0)
    strips.AllocateEstimate(2, 4)
    strips.InsertNextCell(vtk.VTK_QUAD, 4, [0, 2, 3, 1])
    strips.InsertNextCell(vtk.VTK_TRIANGLE_STRIP, 4, [2, 3, 4, 5])
    write_legacy("strips", labelled(strips), 51, binary=False)
    write_legacy("image", image(3, 2, 2), 51, binary=True)
    write_legacy("curvilinear", output(vtk.vtkImageDataToPointSet(), image(3, 2, 1)), 51, binary=False)
    for version in (42, 51):
        write_legacy(f"text_{version}", triangles, version, binary=False)
        write_legacy(f"binary_{version}", triangles, version, binary=True)


def med_sample():
    """Second-order hexahedra, in two groups that overlap."""
    gmsh.initialize()
    gmsh.model.occ.fragment(
        [(3, gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1))], [(3, gmsh.model.occ.addBox(1, 0, 0, 1, 1, 1))]
    )
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [1], name="sand")
    gmsh.model.addPhysicalGroup(3, [1, 2], name="whole aquifer")
    gmsh.model.addPhysicalGroup(2, [1], name="inlet")
    gmsh.option.setNumber("Mesh.MeshSizeMin", 1)
    gmsh.model.mesh.setTransfiniteAutomatic()
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(2)
    gmsh.write(str(FOLDER / "hexahedra.med"))
    gmsh.finalize()


if __name__ == "__main__":
    vtk_samples()
    med_sample()
