"""Run with pytest."""

from pathlib import Path

import pytest

import rtqmc
from rtqmc.testing import assert_conservative

PROBLEM = rtqmc.read_study(Path(__file__).with_name("four-schemes.toml")).problem


@pytest.mark.parametrize("scheme", ["rt", "ldg-h:1"])
def test_every_cell_balances(scheme):
    assert_conservative(rtqmc.discretize(PROBLEM, scheme))


@pytest.mark.parametrize("scheme", ["edg", "conforming"])
def test_some_cell_does_not(scheme):
    with pytest.raises(AssertionError, match="mass is not conserved"):
        assert_conservative(rtqmc.discretize(PROBLEM, scheme))
