import pytest
from conditioned import RTO, TEMPERING

from rtqmc.qmc.posterior.weighted import Weighted


@pytest.fixture(params=[RTO, TEMPERING])
def method(request, monkeypatch):
    """Each sampler in turn, on problems that suit both."""
    if request.param == TEMPERING:
        monkeypatch.setattr(Weighted, "pilot", lambda *_: (False, 0))
    return request.param
