"""The two additions that the page on the architecture shows work as they stand, each in one file."""

import re
import sys

import pytest
from support import ROOT

import rtqmc
from rtqmc import outputs
from rtqmc.base.checks import number_above
from rtqmc.problem import conditions

OUTPUT, BOUNDARY = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "architecture.md").read_text("utf-8"), re.DOTALL)
STUDY = """
[mesh]
box = [[0], [4]]
cells = 8
regions = { west = "x < 1", east = "x > 3" }
[coefficient]
quantity = "conductivity"
[problem]
"""


def test_an_output(study, monkeypatch, request):
    (study.parent / "head_drop.py").write_text(OUTPUT, encoding="utf-8")
    monkeypatch.setattr(outputs, "__path__", [*outputs.__path__, str(study.parent)])
    request.addfinalizer(outputs.built_in_outputs.cache_clear)
    request.addfinalizer(lambda: sys.modules.pop("rtqmc.outputs.head_drop"))
    outputs.built_in_outputs.cache_clear()
    keys = 'drop = { kind = "head-drop", upstream = "west", downstream = "east", above = [2.9] }'
    study.write_text(f"{STUDY}dirichlet = {{ xmin = 4, xmax = 0 }}\n[outputs]\n{keys}")
    result = rtqmc.read_study(study).run()
    assert (result["drop"].mean, result["drop"].mesh_error) == (pytest.approx(3.0), 0.0)
    assert result["drop"].probabilities[0].value == 1
    assert result.site.subjects["drop"] == "the drop in head from “west” to “east”"


def test_a_head_dependent_boundary(study, request):
    request.addfinalizer(lambda: conditions.CONDITION_TYPES.pop("lakes"))
    exec(BOUNDARY, vars(conditions) | {"number_above": number_above})
    results = []
    for table in ("lakes.east = { stage = 5, resistance = 4 }", "leakage.east = { head = 5, conductance = 0.25 }"):
        asked = 'q = { kind = "outflow", boundary = "east" }\nu = { kind = "average", of = "u" }'
        study.write_text(f"{STUDY}source = 0.5\n{table}\n[outputs]\n{asked}")
        results.append(rtqmc.read_study(study).run())
    assert results[0]["q"].mean == pytest.approx(2.0)
    assert (results[0]["u"].mean, results[0]["u"].mesh_error) == (results[1]["u"].mean, results[1]["u"].mesh_error)
    assert ("east", "lakes") in [entry[:2] for entry in results[0].water_balance]
