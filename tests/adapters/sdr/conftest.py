import pytest

from tests.adapters.sdr.air import on_air
from tests.adapters.sdr.bench import Bench


@pytest.fixture(params=["rtl_tcp", "soapy"])
def air(request, tmp_path, monkeypatch):
    monkeypatch.setenv("STANDIN_AIR", str(tmp_path))
    with on_air(request.param, tmp_path) as air:
        yield air


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.setenv("STANDIN_AIR", str(tmp_path))
    monkeypatch.setattr("cradio_adapters.sdr.reader._CALIBRATION_SECONDS", 0)
    monkeypatch.setattr("cradio_adapters.sdr.stream._FIRST_SETTLE_SECONDS", 0)
    return Bench(tmp_path)
