"""A transmitter that follows cradio's grants. Copy it, and put your radio in `tune` and `send`.

    python transmitter.py HOST PORT NODE LINK

A login is read from the variables MQTT_USER and MQTT_PASSWORD. This host's clock must agree with
cradio's. Grants arrive on paho's thread, so a withdrawal is heard while the main thread sends.
"""

import contextlib
import json
import math
import os
import queue
import socket
import sys
import time
from collections import deque

import paho.mqtt.client as mqtt

PACKET_BYTES, PACKET_SECONDS = 100, 0.001
if len(sys.argv) != 5:
    sys.exit(__doc__)
host, port, node, link = sys.argv[1:]
events = queue.SimpleQueue()  # anything that arrives here ends the grant in use
late = deque(maxlen=50)


def tune(center_hz):
    """Tune your transmitter, if it is not there. Your receiver follows `channel/<link>`."""


def send(packet):
    """Send for at most PACKET_SECONDS, and return whether the receiver got the packet."""
    time.sleep(PACKET_SECONDS / 2)
    return True


def use(grant, starts, ends):
    """Send from `starts` to `ends`, which are times of `time.monotonic`."""
    tune(grant["center_hz"])
    while events.empty() and time.monotonic() < min(starts, ends):
        time.sleep(PACKET_SECONDS / 10)
    sent = delivered = 0
    while events.empty() and time.monotonic() + PACKET_SECONDS <= ends:
        sent, delivered = sent + 1, delivered + send(bytes(PACKET_BYTES))
    ack = {key: grant[key] for key in ("run", "slot") if key in grant}
    ack |= {"sent": sent, "delivered": delivered, "bytes": delivered * PACKET_BYTES}
    ack["airtime"] = round(sent * PACKET_SECONDS, 6)
    client.publish(f"cradio/{node}/ack/{link}", json.dumps(ack))


def window(grant):
    """When the grant starts and ends, by `time.monotonic`."""
    now, seconds, left = time.monotonic(), grant["seconds"], grant["until"] - time.time()
    # A link that has moved within the slot must wait until its receiver has retuned too.
    wait = max(seconds, left) - (grant["until"] - grant["from"]) if "from" in grant else 0
    if not all(map(math.isfinite, (seconds, left, wait))):
        raise ValueError("a number is not finite")
    late.append(seconds - left > max(seconds / 2, 0.005))
    if len(late) == late.maxlen and sum(late) >= 5:
        warn(
            f"{sum(late)} of the last {len(late)} grants came late; put `set_tcp_nodelay true` "
            "in mosquitto.conf, and synchronise the clocks"
        )
        late.clear()
    # `until` voids a grant that was held up on its way; `seconds` bounds it if our clock is slow.
    return now + wait, now + min(left, seconds)


def on_grant(client, userdata, message):
    # A stock mosquitto holds the next grant until TCP has acknowledged this one, which Linux
    # delays by 40 ms. Other systems lack the option.
    with contextlib.suppress(AttributeError, OSError):
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
    try:
        grant = json.loads(message.payload)
        allowed = grant["send"] is True and not message.retain
        events.put((grant, *window(grant)) if allowed else None)
    except (ValueError, TypeError, LookupError) as error:
        events.put(None)
        warn(f"a grant cannot be read: {error!r}")


def on_connect(client, userdata, flags, reason, properties):
    if reason.is_failure:
        events.put(f"the broker refused the login ({reason}); set MQTT_USER and MQTT_PASSWORD")
    else:
        client.subscribe(f"cradio/{node}/grant/{link}")


def warn(message):
    sys.stderr.write(message + "\n")


client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
if "MQTT_USER" in os.environ:
    client.username_pw_set(os.environ["MQTT_USER"], os.environ.get("MQTT_PASSWORD"))
client.on_connect, client.on_message = on_connect, on_grant
client.on_disconnect = lambda *_: events.put(None)  # a withdrawal could not be heard now
try:
    client.connect(host, int(port))
except (OSError, ValueError) as error:
    sys.exit(f"cannot connect to the broker at {host}:{port}: {error}")
client.loop_start()
with contextlib.suppress(KeyboardInterrupt):
    while not isinstance(event := events.get(), str):
        if event:
            use(*event)
    sys.exit(event)
