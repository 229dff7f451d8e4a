import pytest

from cradio.errors import CradioError
from testbed import runs
from tests.support import missing


@pytest.fixture(scope="session")
def tools():
    try:
        return runs.find_tools()
    except CradioError:
        missing("gnuradio and mosquitto")
