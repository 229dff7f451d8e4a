import contextlib

import pytest

from tests.daemon.page.parts import Node


@pytest.fixture
def node():
    with contextlib.closing(Node()) as made:
        yield made
