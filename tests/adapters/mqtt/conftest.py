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
