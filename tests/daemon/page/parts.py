"""A node in a thread, whose air a test scripts, and a reader of the page's frames."""

import asyncio
import contextlib
import http.client
import json
import threading

import numpy as np

from cradio import policies
from cradio.daemon import config
from cradio.daemon.metrics.server import serving
from cradio.daemon.monitor import Monitor
from cradio.daemon.page.site import Site
from cradio.plugin import Channel, Context, Missed, Observation, Source, Spectrum
from cradio.slot.links import Link
from tests.daemon.parts import assemble
from tests.support import free_port, wait_for


class Air(Source):
    """Every slot has these `states` and `levels`. A `states` of None is a dead radio."""

    timed = False

    def __init__(self, states, levels=None, *, links=(), names=None, wide=True):
        super().__init__(None, Context(links=tuple(links)))
        self.states, self.levels, self.wide = states, levels, wide
        names = names or [f"c{n}" for n in range(len(states))]
        self.spectrum = Spectrum(tuple(map(Channel, names)))

    async def open(self):
        return self.spectrum

    async def sense(self, decision):
        if (states := self.states) is None:
            return Missed("source_down")
        if states[decision.channel] < 0:
            return Missed("no_data")
        return Observation(int(states[decision.channel]), np.int8(states) if self.wide else None)

    def levels_heard(self, slot):
        return None if self.levels is None else np.float32(self.levels)


def links(*names, on=()):
    return [Link(name, on[n : n + 1]) for n, name in enumerate(names)]


def make(air, sinks, policy="fixed", **pace):
    if isinstance(policy, str):
        policy = policies.create(policy, channels=len(air.spectrum.channels))
    return assemble(policy, air, air.spectrum, sinks, **{"period": 0.01, **pace})


class Node:
    """Serves the page. `play` puts a new controller behind it, as a reload does."""

    def __init__(self):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}/"
        self.loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self._thread.start()
        self._playing = None
        self.monitor = self.call(Monitor)
        self.site = self.call(lambda: Site(self.monitor))
        self._server = contextlib.ExitStack()
        self._server.enter_context(serving("127.0.0.1", self.port, self.monitor, self.site))

    def call(self, work):
        async def on_loop():
            return work()

        return asyncio.run_coroutine_threadsafe(on_loop(), self.loop).result(30)

    def play(self, air, node="bench", **options):
        def swap():
            if self._playing:
                self._playing.cancel()
            controller = make(air, [self.site.waterfall], **options)
            self.monitor.watch(config.build({"node": node}), controller)
            self._playing = asyncio.create_task(controller.run())
            return controller

        return self.call(swap)

    def close(self):
        self._server.close()
        self.call(
            lambda: [task.cancel() for task in asyncio.all_tasks() - {asyncio.current_task()}]
        )
        wait_for(lambda: not asyncio.all_tasks(self.loop))
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()

    def get(self, path, method="GET"):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, 30)) as line:
            line.request(method, path)
            response = line.getresponse()
            return response.status, response.headers, response.read()

    def heading(self):
        status, _, body = self.get("/page/frame")
        return (
            json.loads(body[4 : 4 + np.frombuffer(body, np.uint32, 1)[0]]) if status == 200 else {}
        )
