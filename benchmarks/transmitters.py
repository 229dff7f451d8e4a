"""Stands for every link of a node: each grant to send is acknowledged at once, with some loss.

It uses cradio's own client, since 32 hosts' work has to fit beside the daemon on one.
"""

import asyncio
import json
import random
import sys

from benchmarks.rig import HOST, NODE
from cradio_adapters.mqtt.connection import Connection
from cradio_adapters.mqtt.settings import BrokerSettings


async def transmit(port: int) -> None:
    connection = Connection(BrokerSettings(host=HOST, port=port), NODE, guest="transmitters")
    root, loop, losses = connection.topics.root, asyncio.get_running_loop(), random.Random(1)

    def granted(topic: str, payload: bytes, retained: bool) -> None:
        if (grant := json.loads(payload))["send"]:
            delivered = 10 - losses.getrandbits(1)
            ack = b'{"slot": %d, "sent": 10, "delivered": %d, "bytes": %d}'
            ack %= grant["slot"], delivered, 100 * delivered
            loop.call_soon(connection.send, f"{root}/ack/{grant['link']}", ack)

    connection.listen([f"{root}/grant/+"], granted)
    await connection.open(required=True)
    await asyncio.Future()


if __name__ == "__main__":
    asyncio.run(transmit(int(sys.argv[1])))
