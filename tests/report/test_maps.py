import io
import itertools
import re
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import FLOW, box_mesh, fixed, site_problem

import rtqmc
from rtqmc.outputs.descriptions import site_of
from rtqmc.report.labels import Labels
from rtqmc.report.maps import Layer, at_vertices, colour_limits, draw_contours, draw_streamlines, plot_map
from rtqmc.report.views import draw_site, region_edges, set_axes, views_of
from rtqmc.report.zones import plot_zones
from rtqmc.results.site import Line, Marker, Site, Units

NO_WALLS = np.zeros(0, dtype=int)


def test_a_peak_on_many_small_cells_sets_no_colour_limit():
    values = np.append(np.linspace(0, 1, 1000), np.full(5000, 1e6))
    assert colour_limits(values, np.append(np.ones(1000), np.full(5000, 1e-4))) == pytest.approx((0, 1), abs=0.02)
    assert colour_limits(np.linspace(2, 3, 1000), np.ones(1000)) == (2, 3)
    assert colour_limits(np.append(np.zeros(999), 5.0), np.ones(1000)) == (0, 5)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_the_contours_of_a_linear_head_lie_where_it_has_their_values(cell):
    mesh, axes = box_mesh(cell, 10, 0.1), Figure().add_subplot()
    view = views_of(Site(mesh))[0]
    draw_contours(axes, view, NO_WALLS, np.arange(mesh.cell_count), mesh.centres[0], (0.2, 0.8))
    (contours,) = axes.collections
    assert len(contours.levels) > 5
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        assert np.abs(path.vertices[:, 0] - level).max() < 0.03


def test_a_wall_keeps_the_heads_and_the_streamlines_of_its_sides_apart():
    mesh = box_mesh("triangle", 8).with_lines({"wall": "x == 0.5"})
    wall, cells, axes = mesh.boundary("wall"), np.arange(mesh.cell_count), Figure().add_subplot()
    heads = 1.0 * (mesh.centres[0] > 0.5)
    assert set(at_vertices(mesh, wall, cells, heads)[1].round(12)) == {0, 1}
    assert len(set(at_vertices(mesh, NO_WALLS, cells, heads)[1].round(12))) > 2
    draw_streamlines(axes, views_of(Site(mesh))[0], wall, cells, np.tile([1.0, 0.0], (len(cells), 1)))
    lines = axes.collections[0].get_segments()
    assert len(lines) > 10
    assert all(line[:, 0].max() < 0.52 or line[:, 0].min() > 0.48 for line in lines)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_slice_cuts_a_surface_in_a_line_of_the_right_length(cell):
    mesh = box_mesh(cell, 4).with_regions({"west": "x < 0.25"})
    plan, section, across = (view.segments(region_edges(mesh)) for view in views_of(Site(mesh)))
    for segments in (plan, section):
        assert np.allclose(segments[:, :, 0], 0.25)
        assert np.ptp(segments[:, :, 1], axis=1).sum() == pytest.approx(1)
    assert len(across) == 0


@pytest.mark.parametrize(
    ("size", "label"),
    [((5000, 20), "y,\nstretched 50 times"), ((20, 5000), "x,\nstretched 200 times"), ((50, 20), "y")],
)
def test_a_thin_domain_is_stretched_and_map_coordinates_are_written_out(size, label):
    corner, axes = np.array([512000, 6203000]), Figure().add_subplot()
    (view,) = views_of(Site(rtqmc.box_mesh([corner, corner + size], 2)))
    set_axes(axes, view)
    assert 0.15 < view.shape < 3
    assert label in (axes.get_xlabel(), axes.get_ylabel())
    assert all(re.fullmatch(r"6\u200920\d\u2009\d{3}", tick.get_text()) for tick in axes.get_yticklabels())


def test_landmarks_are_labelled_and_a_window_leaves_out_the_rest():
    site = site_of(site_problem(), {"farm": rtqmc.Point("u", [0.1, 0.9])})

    def labels(window):
        draw_site(axes := Figure().add_subplot(), views_of(site, window)[0], site)
        return {text.get_text() for text in Labels.of(axes).get_children()}

    assert labels(None) >= {"north", "field", "farm", "river", "wall", "xmin", "west", "east"}
    assert labels([[0.55, 0.55], [0.9, 0.9]]) == {"north", "east"}


@pytest.mark.parametrize("cell", ["interval", "quadrilateral", pytest.param("hexahedron", marks=pytest.mark.slow)])
@pytest.mark.parametrize("value", [0.0, 7.0])
def test_a_constant_field_on_one_cell_can_be_drawn(cell, value):
    mesh = box_mesh(cell, 1)
    site, cells = site_of(rtqmc.Problem(mesh, fixed(), dirichlet=FLOW), {}), np.arange(1)
    flux = None if mesh.dim == 1 else (cells, np.full((1, mesh.dim), value))
    plot_map(
        file := io.BytesIO(), site, [Layer("", cells, np.array([value]), scale="auto", has_contours=True, flux=flux)]
    )
    assert file.getvalue().startswith(b"\x89PNG")


@pytest.fixture
def drawn(monkeypatch):
    """The first axes of each figure that is saved."""
    found, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda self, *a, **k: (save(self, *a, **k), found.append(self.axes[0])))
    return found


@pytest.mark.slow
@pytest.mark.parametrize(("wells", "fewest_shown"), [(10, 10), (30, 15)])
def test_labels_on_a_crowded_site_cover_no_label_or_marker_and_keep_off_the_river(wells, fewest_shown, drawn):
    mesh = box_mesh("triangle", 20).with_lines({"river": "x == 0.25"})
    mesh = mesh.with_regions({"gravel": "x < 0.5", "clay": "x > 0.5"})
    points = np.random.default_rng(0).normal(0.6, 0.035, (wells, 2))
    markers = [Marker(f"Well {index}", "well", at) for index, at in enumerate(points)]
    site, cells = Site(mesh, (Line("river", "robin", mesh.boundary("river")),), markers), np.arange(mesh.cell_count)
    plot_map(io.BytesIO(), site, [Layer("", cells, mesh.centres[1], has_contours=True)])
    (axes,) = drawn
    texts = [text for text in Labels.of(axes).get_children() if text.get_visible()]
    boxes = {text.get_text(): text.get_bbox_patch().get_window_extent() for text in texts}
    assert sum(name.startswith("Well") for name in boxes) >= fewest_shown
    assert boxes.keys() >= {"river", "gravel", "clay"}
    assert sum(name[0] == "0" for name in boxes) > 2
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes.values(), 2))
    assert not any(box.padded(4).count_contains(axes.transData.transform(points)) for box in boxes.values())
    assert all(axes.bbox.count_contains(box.corners()) == 4 for box in boxes.values())
    spans = {name: box.transformed(axes.transData.inverted()).intervalx for name, box in boxes.items()}
    assert not any(left < 0.25 < right for left, right in spans.values())
    assert np.abs(spans["river"] - 0.25).min() < 0.02
    assert spans["gravel"].max() < 0.5 < spans["clay"].min()


@pytest.mark.slow
def test_a_zone_map_has_nested_areas_a_true_scale_and_its_coordinate_system(drawn):
    centre = np.array([501_000, 6_001_000])
    mesh = rtqmc.box_mesh([centre - 1000, centre + 1000], 60).with_crs("EPSG:25832")
    distances = np.linalg.norm(mesh.centres.T - centre, axis=1)
    zone = SimpleNamespace(within=(365, 50), map=np.clip([1 - distances / 800, 1 - distances / 300], 0, 1))
    plot_zones(io.BytesIO(), "zone", Site(mesh, units=Units("m", "d")), zone)
    (axes,) = drawn
    fills = sorted((each for each in axes.collections if getattr(each, "filled", False)), key=lambda each: each.zorder)
    for fill, radius in zip(fills, (400, 150), strict=True):
        assert np.linalg.norm(fill.get_paths()[0].vertices - centre, axis=1) == pytest.approx(radius, rel=0.02)
    (legend,), (bar,) = axes.figure.legends, axes.findobj(lambda artist: artist.get_gid() == "scale")
    assert [text.get_text() for text in legend.texts[:2]] == ["within 50 d", "within 365 d"]
    assert legend.get_title().get_text() == "ETRS89 / UTM zone 32N (EPSG:25832)"
    ends = (bar.get_transform() - axes.transData).transform(bar.get_xydata())
    assert [text.get_text() for text in axes.texts] == [f"{np.ptp(ends[:, 0]):.0f} m"]


@pytest.mark.slow
def test_each_label_of_two_close_wells_is_nearer_to_its_own(drawn):
    mesh, points = box_mesh("triangle", 2), np.array([[0.5, 0.5], [0.535, 0.5]])
    site = Site(mesh, markers=[Marker(name, "well", at) for name, at in zip(("Town", "Farm"), points, strict=True)])
    plot_map(io.BytesIO(), site, [Layer("", np.arange(mesh.cell_count), mesh.centres[1])])
    (axes,) = drawn
    boxes, pixels = (
        [text.get_window_extent() for text in Labels.of(axes).get_children()],
        axes.transData.transform(points),
    )
    assert [np.linalg.norm(pixels - np.clip(pixels, box.min, box.max), axis=1).argmin() for box in boxes] == [0, 1]
