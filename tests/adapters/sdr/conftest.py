import pytest

from tests.adapters.sdr.air import on_air


@pytest.fixture(params=["rtl_tcp", "soapy"])
def air(request, tmp_path, monkeypatch):
    monkeypatch.setenv("STANDIN_AIR", str(tmp_path))
    with on_air(request.param, tmp_path) as air:
        yield air
