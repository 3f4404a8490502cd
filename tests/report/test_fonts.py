"""Names in a script that Matplotlib's own font lacks."""

import re
from pathlib import Path

import matplotlib as mpl
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from support import flow_model

import rtqmc

pytestmark = pytest.mark.slow


@pytest.fixture
def installed(monkeypatch):
    """The files of the system's fonts: none at first."""
    files, manager = set(), font_manager.fontManager
    own = [entry for entry in manager.ttflist if Path(entry.fname).is_relative_to(mpl.get_data_path())]
    monkeypatch.setattr(manager, "ttflist", own)
    monkeypatch.setattr("rtqmc.report.figure._system_files", lambda: files)
    return files


def font_with(characters, path):
    """Each character is a triangle of its own height."""
    glyphs = {}
    for index, name in enumerate([".notdef", *(f"uni{ord(character):04X}" for character in characters)]):
        pen = TTGlyphPen(None)
        pen.moveTo((0, 0))
        pen.lineTo((400, 100 + 300 * index))
        pen.lineTo((800, 0))
        pen.closePath()
        glyphs[name] = pen.glyph()
    builder = FontBuilder(1000)
    builder.setupGlyphOrder(list(glyphs))
    builder.setupCharacterMap(dict(zip(map(ord, characters), list(glyphs)[1:], strict=True)))
    builder.setupGlyf(glyphs)
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (900, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": path.stem, "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)
    return str(path)


def pictures(name, path):
    result = rtqmc.estimate(flow_model(), {name: rtqmc.Outflow("outlet")}, points=4)
    rtqmc.write_report(path, result)
    return re.findall(r'data:image/png[^"]*', path.read_text(encoding="utf-8"))


def test_an_installed_font_draws_the_characters(installed, tmp_path, recwarn):
    (damaged := tmp_path / "damaged.ttf").write_text("no font")
    installed |= {font_with("水流", tmp_path / "Han.ttf"), font_with("물", tmp_path / "Hangul.ttf"), str(damaged)}
    first, second = (pictures(name, tmp_path / "report.html") for name in ("물 水", "물 流"))
    # Two boxes would look alike. The middle picture is the mesh, which shows no output's name.
    assert [a != b for a, b in zip(first, second, strict=True)] == [True, False, True]
    assert not recwarn.list


def test_without_a_font_there_is_one_warning(installed, tmp_path, study, command):
    with pytest.warns(rtqmc.RtqmcWarning, match="no installed font") as caught:
        assert len(pictures("水", tmp_path / "report.html")) > 1
    assert len(caught) == 1
    study.write_text(study.read_text().replace("discharge", '"प्रवाह"'), encoding="utf-8")
    done = command("run", study)
    assert (done.status, done.err.count("warning:"), done.err.count("no installed font")) == (0, 1, 1)
