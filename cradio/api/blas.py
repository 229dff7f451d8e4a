"""Holds BLAS to one thread while the API plays, as the command does for its whole process.

The policies' matrices are small, so further threads only wait for each other. On a busy machine
they make `forecast` several times slower.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

_lock = threading.Lock()
_limit = ExitStack()
_callers = 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so the last caller to leave lifts it.

    A user who has set OPENBLAS_NUM_THREADS keeps that number.
    """
    global _callers
    with _lock:
        if not _callers and "OPENBLAS_NUM_THREADS" not in os.environ:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _limit.close()
