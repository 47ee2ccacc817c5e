import pytest


@pytest.fixture
def spread(monkeypatch):
    """Every fold goes over the workers, as a large problem's would."""
    monkeypatch.setattr("streambary.engine.cluster.driver.SHORT_FOLD", 0)
    monkeypatch.setattr("streambary.engine.cluster.driver.LARGE_ARGUMENT", 100)
    monkeypatch.setattr("streambary.engine.cluster.driver.LARGE_ITEMS", 2000)
    monkeypatch.setattr("streambary.engine.cluster.driver.SPREAD_BYTES", 0)
