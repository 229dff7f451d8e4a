import os
import signal

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _no_settings_from_the_environment():
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith("CRADIO_") and name != "CRADIO_RECORDINGS":
                patch.delenv(name)
        yield


@pytest.fixture(autouse=True)
def _default_signals():
    """A shell's background job ignores SIGINT, and a command run in this process leaves SIGHUP
    ignored. The processes that a test starts would inherit either."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
