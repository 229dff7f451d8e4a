import pytest

from tests.adapters.mqtt.parts import Broker, Bystander


@pytest.fixture
def broker(tmp_path):
    with Broker(tmp_path) as started:
        yield started


@pytest.fixture
def bystander(broker):
    with Bystander(broker.port) as listening:
        yield listening


@pytest.fixture(autouse=True)
def _brief_survey(monkeypatch):
    """A node in the test's own process need not wait so long for an earlier one to come back."""
    monkeypatch.setattr("cradio_adapters.mqtt.ownership.RETURN_SECONDS", 0.02)
