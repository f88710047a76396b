import pytest

from tests.support.rows import Discussed, plan_for_events
from tests.support.simulation import Simulation


@pytest.fixture
def discussed(monkeypatch):
    return Discussed.watch(monkeypatch)


@pytest.fixture
def simulation(tmp_path):
    return Simulation(tmp_path, plan_for_events())
