"""The files of rasters, against GDAL as a second route."""

import hashlib
import pickle

import numpy as np
import pytest

import rtqmc

rasterio = pytest.importorskip("rasterio")
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
HEADER = "ncols 4\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 25\n"
ROWS = "10 20 30 40\n50 60 70 80\n"
PIXELS = np.arange(10.0, 90, 10).reshape(2, 4)
PLACE = rasterio.Affine(25, 0, 0, 0, -25, 50)
MESH = rtqmc.box_mesh([[0, 0], [100, 50]], [4, 2], "quadrilateral")
SCALING = '<PAMDataset><PAMRasterBand band="1"><Offset>5</Offset><Scale>0.1</Scale></PAMRasterBand></PAMDataset>'


def problem_of(source, mesh=MESH, **keys):
    return rtqmc.Problem(mesh, rtqmc.Lognormal(quantity="conductivity", **keys), source=source, dirichlet={"xmin": 0})


def total(raster, mesh=MESH):
    """The sum of the pixels under the mesh."""
    return rtqmc.Outflow("xmin")(rtqmc.discretize(problem_of(raster, mesh)).solve()) / 625


def grid(folder, text=HEADER + ROWS):
    (folder / "k.asc").write_text(text)
    return folder / "k.asc"


def tiff(path, pixels=PIXELS, kind="float32", crs=None, place=PLACE, **keys):
    with rasterio.open(path, "w", "GTiff", *pixels.shape[::-1], 1, crs, place, kind, **keys) as file:
        file.write(pixels.astype(kind), 1)
    return path


def assert_as_gdal_reads(path):
    raster = rtqmc.Raster(path)
    with rasterio.open(path) as source:
        pixels = source.read(1, masked=True).astype(float).filled(np.nan) * source.scales[0] + source.offsets[0]
        np.testing.assert_allclose(raster.pixels, pixels, rtol=1e-7)
        np.testing.assert_allclose(raster.transform.ravel(), source.transform[:6], rtol=1e-15)


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "NODATA_value null\n" + ROWS,
        HEADER + "NODATA_value null\n" + ROWS.replace("10", "null"),
        HEADER + "NODATA_value nan\n" + ROWS.replace("20", "nan").replace("30", "30.5"),
        HEADER + "NODATA_value NA\n" + ROWS.replace("20", "NA"),
        HEADER + "NODATA_value -9999.000\n1.250 -9999 3.000 4.125\n5.500 6.000 7.000 8.000\n",
        HEADER + "byteorder LSBFIRST\nnbits 32\n\n" + ROWS,
        HEADER.replace("\n", " ") + "\n" + ROWS,
        HEADER.replace("4", "4.0").replace("25", "2.5e1").replace(" ", "\t") + ROWS,
        HEADER.replace("25", "25,5") + ROWS.replace("20", "20,25"),
        HEADER.replace("25", "25 metres") + ROWS,
        "CELLSIZE 25\nYLLCENTER 7\nXLLCENTER 3\nNROWS 2\nNCOLS 4\n" + ROWS,
        HEADER.replace("cellsize 25", "dx 25\ndy 10") + ROWS,
    ],
)
def test_headers_that_gdal_accepts(tmp_path, text):
    assert_as_gdal_reads(grid(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEADER + "410 760 930 680\n330 1.150 390 500\n", r"line 7: the '\.' in '1\.150' may be"),
        (HEADER + "410 760 930 680\n330 1,150 390 500\n", "line 7: the ',' in '1,150' may be"),
        (HEADER.replace("xllcorner 0", "xllcorner 512,000") + ROWS, "xllcorner: the ',' in '512,000' may be"),
        (HEADER.replace("xllcorner 0", "xllcorner 512 000") + ROWS, "line 3: xllcorner needs one value"),
        (HEADER + "cellsize 10\n" + ROWS, "line 6: cellsize needs one value"),
        (HEADER.replace("xllcorner 0\n", "") + ROWS, "does not say where it lies"),
    ],
)
def test_a_grid_in_doubt_is_refused(tmp_path, text, cause):
    with pytest.raises(rtqmc.InputError, match=cause):
        rtqmc.Raster(grid(tmp_path, text))


def test_the_key_decimal_settles_a_grid(tmp_path):
    file = grid(tmp_path, HEADER + ROWS.replace("80", "1.150"))
    assert [rtqmc.Raster(file, decimal=mark).pixels[1, 3] for mark in ".,"] == [1.15, 1150]


@pytest.mark.parametrize("make", [grid, lambda folder: tiff(folder / "k.tif")])
def test_side_files_apply(tmp_path, make):
    file = make(tmp_path)
    plain = rtqmc.Raster(file).describe()
    (side := tmp_path / f"{file.name}.aux.xml").write_text("<PAMDataset><Metadata/></PAMDataset>")
    assert rtqmc.Raster(file).describe() == plain
    side.write_text(SCALING)
    assert total(rtqmc.Raster(file)) == pytest.approx(47_500 / 625)
    assert rtqmc.Raster(file).describe() != plain
    with rasterio.open(tiff(tmp_path / f"{file.name}.msk", 255 * (PIXELS != 30), "uint8", place=None), "r+") as mask:
        mask.update_tags(INTERNAL_MASK_FLAGS_1=2)
    assert np.isnan(rtqmc.Raster(file).pixels[0, 2])
    assert_as_gdal_reads(file)
    side.write_text(SCALING[:-20])
    with pytest.raises(rtqmc.InputError, match=r"aux\.xml may scale it, and is not valid XML"):
        rtqmc.Raster(file)


@pytest.mark.parametrize("make", [grid, lambda folder: tiff(folder / "k.tif")])
def test_a_side_file_may_declare_the_mark_for_no_data(tmp_path, make):
    file = make(tmp_path)
    (tmp_path / f"{file.name}.aux.xml").write_text(SCALING.replace("<Offset>", "<NoDataValue>20</NoDataValue><Offset>"))
    with pytest.raises(rtqmc.InputError, match="there is no data at"):
        total(rtqmc.Raster(file))


def test_a_world_file_places_a_tiff_but_not_a_grid(tmp_path):
    for name in ("k.tfw", "k.wld"):
        (tmp_path / name).write_text("10\n0\n0\n-10\n105\n205\n")
    assert_as_gdal_reads(grid(tmp_path))
    assert rtqmc.Raster(tiff(tmp_path / "k.tif", place=None)).transform.tolist() == [[10, 0, 100], [0, -10, 210]]


@pytest.mark.parametrize(
    ("mark", "kind", "declared"),
    [
        (-9999, "float32", None),
        (-9999, "float32", -1),
        (-32768, "int16", None),
        (255, "uint8", None),
        (1e30, "float32", None),
    ],
)
def test_an_undeclared_mark_is_refused_under_the_mesh(tmp_path, mark, kind, declared):
    file = tiff(tmp_path / "k.tif", np.where(PIXELS == 40, mark, PIXELS), kind, nodata=declared)
    with pytest.raises(rtqmc.InputError, match=r"seems to be no data at \([789]\d.*usually marks a gap.*nodata"):
        total(rtqmc.Raster(file))
    assert total(rtqmc.Raster(file), rtqmc.box_mesh([[0, 0], [75, 50]], [3, 2])) == pytest.approx(240)
    assert total(rtqmc.Raster(file, nodata=0)) == pytest.approx(320 + mark)
    with pytest.raises(rtqmc.InputError, match="there is no data at"):
        total(rtqmc.Raster(file, nodata=mark))


def test_a_usual_mark_among_like_values_is_a_value(tmp_path):
    assert total(rtqmc.Raster(tiff(tmp_path / "k.tif", PIXELS - 1019))) == pytest.approx(360 - 8 * 1019)


@pytest.mark.parametrize(("code", "unit"), [(2263, "feet"), (4326, "degrees"), ("2263+5703", "feet")])
def test_a_unit_other_than_metres_is_said(tmp_path, code, unit):
    system = rasterio.CRS.from_user_input(f"EPSG:{code}")
    (tmp_path / "k.prj").write_text(system.to_wkt(version="WKT1_ESRI"))
    for file in (grid(tmp_path), tiff(tmp_path / "other.tif", crs=system)):
        with pytest.warns(rtqmc.RtqmcWarning, match=f"the mesh must be in {unit}"):
            rtqmc.Raster(file)


@pytest.mark.filterwarnings("ignore::rtqmc.RtqmcWarning")
@pytest.mark.parametrize(
    ("code", "agrees"), [(25832, True), (32632, True), (25833, False), (2263, False), (4326, False)]
)
def test_the_rasters_of_a_problem_must_share_a_system(tmp_path, code, agrees):
    (tmp_path / "k.prj").write_text(rasterio.CRS.from_epsg(code).to_wkt(version="WKT1_ESRI"))
    source = rtqmc.Raster(grid(tmp_path, HEADER.replace("r 0\ny", "r 500000\ny").replace("r 0", "r 5700000") + ROWS))
    base = rtqmc.Raster(tiff(tmp_path / "T.tif", crs="EPSG:25832", place=rasterio.Affine(25, 0, 5e5, 0, -25, 5700050)))
    mesh = rtqmc.box_mesh([[500000, 5700000], [500100, 5700050]], 2)
    if agrees:
        problem_of(source, mesh, base=base)
    else:
        with pytest.raises(rtqmc.InputError, match=r"T\.tif is in .*32N.*k\.asc is in .*Reproject"):
            problem_of(source, mesh, base=base)


def test_an_older_prj_gives_its_unit(tmp_path):
    (tmp_path / "k.PRJ").write_text("Projection STATEPLANE\nFipszone 3104\nZunits NO\nUnits FEET\n")
    with pytest.warns(rtqmc.RtqmcWarning, match="must be in feet"):
        rtqmc.Raster(grid(tmp_path))


def sparse_tiff(path, side, pixels):
    """A large file with data only under the mesh, which lies 1,000 pixels from its left edge and 700 from its top."""
    place = rasterio.Affine(25, 0, -25_000, 0, -25, 17_550)
    with rasterio.open(
        path, "w", "GTiff", side, side, 1, None, place, "float32", -9999, tiled=True, sparse_ok=True
    ) as file:
        file.write(pixels.astype("float32"), 1, window=((700, 702), (1000, 1004)))
    return path


def test_only_the_window_under_the_mesh_is_read(tmp_path):
    raster = rtqmc.Raster(sparse_tiff(tmp_path / "k.tif", 100_000, PIXELS))
    assert total(raster) == pytest.approx(360)
    assert total(raster, rtqmc.box_mesh([[0, 0], [25, 25]], 1)) == pytest.approx(50)
    assert len(pickle.dumps(raster)) < 10_000
    assert raster.describe() != rtqmc.Raster(sparse_tiff(tmp_path / "other.tif", 100_000, 2 * PIXELS)).describe()


@pytest.mark.slow
def test_the_digest_that_checkpoints_hold_is_of_all_the_values(tmp_path):
    values = np.full((2100, 2100), -np.pi)
    values[700:702, 1000:1004] = PIXELS
    transform = np.array([[25.0, 0, -25_000], [0, -25, 17_550]])
    digest = hashlib.sha256(b"(2100, 2100)" + values.tobytes() + b"(2, 3)" + transform.tobytes()).hexdigest()
    assert rtqmc.Raster(sparse_tiff(tmp_path / "k.tif", 2100, PIXELS)).describe()["digest"] == digest


def test_a_rotated_raster_gives_its_corners(tmp_path):
    file = tiff(tmp_path / "k.tif", place=rasterio.Affine(3, 4, 0, 4, -3, 50))
    with pytest.raises(rtqmc.InputError, match=r"corners at \(0, 50\), \(12, 66\), \(20, 60\), \(8, 44\)"):
        total(rtqmc.Raster(file))


def test_a_truncated_tiff_gives_the_cause(tmp_path):
    file = tiff(tmp_path / "k.tif")
    file.write_bytes(file.read_bytes()[:-10])
    with pytest.raises(rtqmc.InputError, match=r"cut short.*got 22 bytes, expected 32"):
        rtqmc.Raster(file)
