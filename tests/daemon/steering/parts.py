"""A daemon in the test's own event loop, steered through its real socket."""

import asyncio
import contextlib

from cradio.daemon import config
from cradio.daemon import run as daemon
from cradio.daemon.steering.wire import ask
from tests.adapters.mqtt.parts import until
from tests.daemon.parts import Witness, simulation
from tests.support import write_toml

SHARES = {"a": 0.99, "b": 0.9, "c": 0.3}
X, Y = {"name": "x"}, {"name": "y"}


def tables(shares=SHARES, duration="5ms", **more):
    return simulation(shares, **{"slot": {"duration": duration}, "control": {}, **more})


class Steered:
    def __init__(self, folder):
        self.path, self.socket = folder / "cradio.toml", folder / "cradio.sock"
        self.witness, self.monitor = Witness(), None

    async def ask(self, command, **arguments):
        reply = await asyncio.to_thread(ask, self.socket, {"command": command, **arguments})
        return reply.get("summary") or "\n".join(reply["lines"])

    async def reload(self, settings):
        write_toml(self.path, settings)
        return await self.ask("reload")

    async def plays(self, slots):
        """The channels that are used in so many more slots."""
        self.witness.used, wanted = [], len(self.witness.slots) + slots
        await until(lambda: len(self.witness.slots) >= wanted)
        return set(self.witness.used)


@contextlib.asynccontextmanager
async def steered(folder, settings, sinks=()):
    node = Steered(folder)

    async def watch(monitor):
        node.monitor = monitor

    loaded = config.load(write_toml(node.path, settings))
    task = asyncio.create_task(daemon.run(loaded, sinks=[node.witness, *sinks], watcher=watch))
    try:
        await until(lambda: node.witness.slots or task.done())
        yield node
        assert not task.done()
    finally:
        task.cancel()
        node.summary = await task
