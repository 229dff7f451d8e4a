"""Simulated time. Callbacks run in the order of their times, and then of their scheduling."""

import heapq
import itertools
import math


class Scheduler:
    def __init__(self):
        self.time = 0.0
        """The true time, in seconds."""
        self._queue = []
        self._order = itertools.count()

    def after(self, delay, callback, *arguments):
        entry = self.time + max(delay, 0.0), next(self._order), callback, arguments
        heapq.heappush(self._queue, entry)

    def run_until_done(self, steps):
        task = Task(self.after, steps)
        while not task.done:
            self.time, _, callback, arguments = heapq.heappop(self._queue)
            callback(*arguments)


class Task:
    """Runs a generator, which yields the seconds for which it sleeps unless it is woken."""

    def __init__(self, after, steps):
        self.done = False
        self._after, self._steps, self._sleep = after, steps, 0
        self.wake()

    def wake(self):
        self._after(0.0, self._step, self._sleep)

    def cancel(self):
        self.done = True
        self._steps.close()

    def _step(self, sleep):
        if self.done or sleep != self._sleep:
            return
        self._sleep += 1
        seconds = next(self._steps, None)
        if seconds is None:
            self.done = True
        elif seconds < math.inf:
            self._after(seconds, self._step, self._sleep)
