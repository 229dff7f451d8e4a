"""Turns SIGINT and SIGTERM into the cancellation of one coroutine."""

import asyncio
import os
import signal
import sys
from collections.abc import Coroutine
from typing import Any, TypeVar

_T = TypeVar("_T")


def run_until_stopped(work: Coroutine[Any, Any, _T]) -> _T | None:
    """The coroutine's result, or None if it was stopped and did not catch its cancellation.

    Later signals are ignored, so that an impatient Ctrl-C cannot cost the last checkpoint. Every
    step of closing down has a time limit.
    """
    # A thread that formats metrics or draws would else keep the slot loop waiting for 5 ms.
    sys.setswitchinterval(0.0002)
    return asyncio.run(_until_stopped(work))


async def _until_stopped(work: Coroutine[Any, Any, _T]) -> _T | None:
    task = asyncio.create_task(work)
    stopped = False

    def stop() -> None:
        nonlocal stopped
        if not stopped:
            stopped = True
            task.cancel()

    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGINT, stop)
    loop.add_signal_handler(signal.SIGTERM, stop)
    # On a terminal SIGHUP means that it has gone. Elsewhere it comes from logrotate, and the
    # decision log follows a rotation without being told.
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
        loop.add_signal_handler(signal.SIGHUP, stop if os.isatty(2) else lambda: None)
    await asyncio.wait([task])
    if stopped:  # the summary is still to be printed
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.remove_signal_handler(number)
            signal.signal(number, signal.SIG_IGN)
    return None if stopped and task.cancelled() else task.result()
