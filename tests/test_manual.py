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

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
BLOCK = re.compile(r"(<!-- not run -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks_of(page):
    text = page.read_text(encoding="utf-8")
    if f"rtqmc init --example {page.stem}\n" in text:  # the gallery's own tests follow these pages
        return []
    found = BLOCK.findall(text)
    return [(language, code) for skipped, language, code in found if not skipped and language != "text"]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=name_of(page), marks=() if page == PAGES[0] else pytest.mark.slow)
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
            file = named[1] if (named := re.match(r"# (\S+\.toml)\n", code)) else "page.toml"
            Path(file).write_text(code, encoding="utf-8")
            assert command("solve", file).status == 0
        else:
            for program, *arguments in map(shlex.split, code.splitlines()):
                done = command(*arguments)
                assert (program, done.status) == ("rtqmc", 0), done.err


@pytest.mark.slow
@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_an_example_runs(example, capsys):
    runpy.run_path(str(example))  # each ends in its own comparison
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_index_leads_to_every_page():
    index = (DOCS / "index.md").read_text(encoding="utf-8")
    assert [page.name for page in DOCS.glob("*/*.md") if f"({page.relative_to(DOCS).as_posix()})" not in index] == []


def test_every_guide_has_a_small_picture():
    for page in (DOCS / "guides").glob("*.md"):
        assert f"](../figures/{page.stem}.png)" in page.read_text(encoding="utf-8")
        assert (DOCS / "figures" / f"{page.stem}.png").stat().st_size < 100_000


@pytest.mark.parametrize("name", rtqmc.__all__)
def test_every_public_name_is_documented(name):
    assert getattr(rtqmc, name).__doc__
    assert re.search(rf"`(rtqmc\.)?{name}`", (DOCS / "reference" / "python-api.md").read_text(encoding="utf-8"))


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
