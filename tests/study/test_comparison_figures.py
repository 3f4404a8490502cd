"""Legends cover no curve, coinciding curves stay visible, and tick labels do not overprint."""

from dataclasses import replace
from itertools import combinations

import pytest
from matplotlib.figure import Figure
from support import flow_model

import rtqmc
from rtqmc.report.charts import plot_accuracy, plot_comparison, plot_convergence

OUTPUTS = {"discharge": rtqmc.Outflow("outlet"), "head": rtqmc.Field("u")}


@pytest.fixture(scope="module")
def comparison():
    return rtqmc.compare(flow_model(source="x"), OUTPUTS, ["rt", "rt-h", "ldg-h:1"], refinements=1, points=8)


@pytest.fixture
def drawn(monkeypatch):
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda self, *a, **k: (save(self, *a, **k), figures.append(self)))
    return figures


def assert_legible(figure):
    figure.draw_without_rendering()
    legends = [*figure.legends, *(axes.get_legend() for axes in figure.axes if axes.get_legend())]
    for axes in figure.axes:
        assert not any(legend.get_window_extent().overlaps(axes.get_window_extent()) for legend in legends)
        for axis in (axes.xaxis, axes.yaxis):
            low, high = sorted(axis.get_view_interval())
            ticks = [
                tick for tick in (*axis.get_major_ticks(), *axis.get_minor_ticks()) if low <= tick.get_loc() <= high
            ]
            labels = [label for tick in ticks for label in (tick.label1, tick.label2) if label.get_visible()]
            boxes = [label.get_window_extent() for label in labels if label.get_text()]
            assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


@pytest.mark.slow
@pytest.mark.parametrize("growth", [1.05, 3, 9, 40, 1000])
def test_the_figure_of_accuracy_against_time(comparison, drawn, tmp_path, growth):
    def retimed(run):
        meshes = [{**mesh, "seconds_per_sample": 1.3e-4 * growth**level} for level, mesh in enumerate(run.meshes)]
        return replace(run, meshes=meshes)

    plot_accuracy(
        tmp_path / "a.png", rtqmc.Comparison({label: retimed(run) for label, run in comparison.schemes.items()})
    )
    assert_legible(drawn[0])
    lines = drawn[0].axes[0].lines
    assert len({line.get_markersize() for line in lines}) == len({line.get_marker() for line in lines}) == 3


@pytest.mark.slow
def test_the_main_figure_shows_the_distances(comparison, drawn, tmp_path):
    plot_comparison(tmp_path / "a.png", flow_model().mesh, comparison)
    assert_legible(drawn[0])
    (axes,) = (axes for axes in drawn[0].axes if axes.get_title() == "head")
    distances = [run.distances["head"]["distance"] for run in comparison.schemes.values()]
    assert [bar.get_width() for bar in axes.patches] == distances


def test_the_figure_of_sampling_errors(drawn, tmp_path):
    plot_convergence(tmp_path / "a.png", rtqmc.estimate(flow_model(source="x"), OUTPUTS, points=8))
    assert_legible(drawn[0])
    assert drawn[0].axes[0].get_ylabel() == "sampling error"
