"""The code in the README, the docs and the examples runs, and the links lead somewhere."""

import inspect
import pydoc
import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
from support import ROOT

import rtqmc

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LINKED = [*PAGES, ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs" / "gallery").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


def blocks_of(page):
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [(language, code) for skipped, language, code in found if not skipped and language != "text"]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=() if page == PAGES[0] else pytest.mark.slow)
        for page in PAGES
        if blocks_of(page)
    ],
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch, command):
    shutil.copytree(ROOT / "examples" / "aquifer", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in blocks_of(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "toml":
            Path("page.toml").write_text(code, encoding="utf-8")
            assert command("solve", "page.toml").status == 0
        else:
            for program, *arguments in map(shlex.split, code.splitlines()):
                done = command(*arguments)
                assert (program, done.status) == ("rtqmc", 0), done.err


@pytest.mark.slow
@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_an_example_runs(example, capsys):
    runpy.run_path(str(example))  # each ends in its own comparison
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", LINKED, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists() or (Path(rtqmc.__file__).parent.parent / target.removeprefix("../")).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("name", rtqmc.__all__)
def test_every_public_name_is_documented(name):
    assert getattr(rtqmc, name).__doc__
    assert re.search(rf"`(rtqmc\.)?{name}`", (ROOT / "docs" / "python-api.md").read_text(encoding="utf-8"))


PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (rtqmc, rtqmc.lattices, rtqmc.schemes, rtqmc.testing)
    for name in module.__all__
    if callable(getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_help_gives_the_arguments_and_an_example_in_readable_lines(name):
    subject = PUBLIC[name]
    assert ">>>" in subject.__doc__
    assert max(map(len, pydoc.render_doc(subject, renderer=pydoc.plaintext).splitlines())) < 700
    if not (inspect.isclass(subject) and issubclass(subject, Exception)):
        # What a class shares with its public base is documented there.
        lineage = subject.__mro__ if inspect.isclass(subject) else [subject]
        words = re.findall(
            r"\w+", " ".join(each.__doc__.split(">>>")[0] for each in lineage if each in PUBLIC.values())
        )
        assert [key for key in inspect.signature(subject).parameters if key not in words and key[0] != "_"] == []
