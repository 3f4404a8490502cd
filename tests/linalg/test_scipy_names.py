"""SciPy is retiring its sparse matrices, and the functions that make them, in favour of sparse arrays."""

import ast
import re
from pathlib import Path

import pytest
from support import ROOT

import rtqmc

RETIRED = re.compile(
    r"scipy\.sparse\.((bsr|coo|csc|csr|dia|dok|lil)_matrix|spmatrix|isspmatrix\w*"
    r"|diags|spdiags|eye|identity|rand|random|bmat)"
)


def retired_names(source):
    """Those that the source imports or uses, under whatever alias."""
    nodes, imported = list(ast.walk(ast.parse(source))), {}
    for node in nodes:
        if isinstance(node, ast.Import):
            imported |= {name.asname: name.name for name in node.names if name.asname}
        elif isinstance(node, ast.ImportFrom):
            imported |= {name.asname or name.name: f"{node.module}.{name.name}" for name in node.names}
    names = set(imported.values())
    for node in nodes:
        if isinstance(node, ast.Attribute):
            first, _, rest = ast.unparse(node).partition(".")
            names.add(f"{imported.get(first, first)}.{rest}")
    return sorted(filter(RETIRED.fullmatch, names))


def test_the_search_finds_each_spelling():
    source = (
        "import scipy, scipy.sparse as sp; from scipy import sparse; from scipy.sparse import bmat as blocks\n"
        "sp.eye(2); sparse.csc_matrix(a).T; scipy.sparse.diags(d); sparse.diags_array(d); np.eye(2)"
    )
    assert retired_names(source) == [f"scipy.sparse.{name}" for name in ("bmat", "csc_matrix", "diags", "eye")]


@pytest.mark.slow
def test_no_retired_name_is_used():
    folders = (Path(rtqmc.__file__).parent, ROOT / "benchmarks", ROOT / "examples")
    found = {path: retired_names(path.read_text("utf-8")) for folder in folders for path in folder.rglob("*.py")}
    assert found
    assert not {path: names for path, names in found.items() if names}
