"""A transmitter that follows cradio's grants. Copy it, and put your radio in `tune` and `send`.

python transmitter.py HOST PORT NODE LINK
"""

import json
import os
import sys
import time

import paho.mqtt.client as mqtt

PACKET_BYTES, PACKET_SECONDS = 100, 0.001
host, port, node, link = sys.argv[1:]


def tune(center_hz):
    """Tune your transmitter, if it is not there. Your receiver follows `channel/<link>`."""


def send(packet):
    """Send for at most PACKET_SECONDS, and return whether the receiver got the packet."""
    time.sleep(PACKET_SECONDS / 2)
    return True


def on_grant(client, _, message):
    grant = json.loads(message.payload)
    if not grant["send"] or message.retain:
        return
    # `until` voids a grant that was held up on its way; `seconds` bounds it if our clock is slow.
    end = min(grant["until"], time.time() + grant["seconds"])
    tune(grant["center_hz"])
    sent = delivered = 0
    while time.time() + PACKET_SECONDS <= end:
        sent, delivered = sent + 1, delivered + send(bytes(PACKET_BYTES))
    ack = {"sent": sent, "delivered": delivered, "bytes": delivered * PACKET_BYTES}
    client.publish(f"cradio/{node}/ack/{link}", json.dumps({"slot": grant["slot"], **ack}))


client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
if "MQTT_USER" in os.environ:
    client.username_pw_set(os.environ["MQTT_USER"], os.environ.get("MQTT_PASSWORD"))
client.on_connect = lambda *_: client.subscribe(f"cradio/{node}/grant/{link}")
client.on_message = on_grant
client.connect(host, int(port))
client.loop_forever()
