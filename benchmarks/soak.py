"""`make soak`: whether memory stays flat in a node that is put to every use.

It runs at full speed through mosquitto, with two sensors that disagree, and two links that move
within the slot under a hold-off and a duty cycle, and are acknowledged. It keeps a checkpoint and a
decision log, which is emptied as logrotate would. It is scraped, its page is fetched, and it is
sent each command of `cradio ctl` in turn, with new settings at each reload.
"""

import argparse
import itertools
import os
import sys
import time
from collections.abc import Iterator

from benchmarks.harness import CRADIO
from benchmarks.rig import HOST, NODE, Daemon, Rig, named, repeating
from cradio.daemon.steering import wire
from tests.support import write_toml

SETTLED_SLOTS = 50_000
SENSORS = {"roof": 0.0, "receiver": 0.05}  # each one's share of false alarms
ALLOWED_MB = 5
MUST_OCCUR = (
    "reloads_total",
    "mqtt_accepted_acks_total",
    "link_moves_total",
    "sensor_disagreements_total",
)
SETTINGS = {
    "source": {"kind": "mqtt", "sensors": [{"name": name} for name in SENSORS]},
    "channels": named("ch", 5),
    "rules": [
        {"channels": ["ch0"], "hold_off": "20ms"},
        {"channels": ["ch2"], "duty_cycle": "50%", "window": "1min"},
    ],
    "slot": {"duration": 0},
    "links": [link | {"retune": "1ms"} for link in named("link", 2)],
    "checkpoint": {"path": "state.json", "interval": "1s"},
    "decisions": {"path": "decisions.csv"},
    "control": {"socket": "ctl.sock"},
    "log": {"level": "warning"},
}
COMMANDS = (
    {"command": "block", "channel": "ch2"},
    {"command": "pin", "channel": "ch0", "link": "link1"},
    {"command": "status"},
    {"command": "reload"},
    {"command": "unblock", "channel": "ch2"},
    {"command": "unpin", "link": "link1"},
)


def steer(daemon: Daemon) -> Iterator[None]:
    """A command a step. Each reload renames a link, and so replaces the controller."""
    first = daemon.path.read_text()
    texts = itertools.cycle([first.replace("link0", "other"), first])
    for command in itertools.cycle(COMMANDS):
        if command["command"] == "reload":
            daemon.path.write_text(next(texts))
        yield wire.ask(daemon.path.with_name("ctl.sock"), command)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--slots", type=int, default=200_000)
    parser.add_argument("--policy", default="asr")
    arguments = parser.parse_args()
    with Rig() as rig:
        port = rig.broker()
        rig.module("transmitters", port)
        shared = {"mqtt": {"host": HOST, "port": port}, "channels": SETTINGS["channels"]}
        for name, false_alarm in SENSORS.items():
            source = {"kind": "simulated", "false_alarm": false_alarm}
            path = write_toml(
                rig.folder / f"{name}.toml", {"node": NODE, "seed": 1, "source": source, **shared}
            )
            rig.start(CRADIO, "sensor", path, "--name", name)
        daemon = rig.daemon(SETTINGS | shared, arguments.policy)
        steps = steer(daemon)
        slots, megabytes, shown = 0, [], 0
        with repeating(1, lambda: next(steps)), repeating(1, lambda: daemon.get("/page/frame")):
            while slots < max(arguments.slots, SETTLED_SLOTS):
                time.sleep(0.5)
                totals = daemon.totals()
                os.truncate(daemon.path.with_name("decisions.csv"), 0)
                if (slots := totals["slots_total"]) >= SETTLED_SLOTS:
                    megabytes.append(totals["process_resident_memory_bytes"] / 1e6)
                    if shown < (shown := slots // SETTLED_SLOTS):
                        acks = totals["mqtt_accepted_acks_total"]
                        print(
                            f"{slots:,.0f} slots, {acks:,.0f} acks: {megabytes[-1]:.1f} MB",
                            flush=True,
                        )
    growth = megabytes[-1] - megabytes[0]
    counts = ", ".join(f"{name} {totals[name]:,.0f}" for name in MUST_OCCUR)
    print(
        f"{arguments.policy}: {megabytes[0]:.1f} MB after {SETTLED_SLOTS:,} slots, "
        f"{megabytes[-1]:.1f} MB at the end ({growth:+.1f}), {max(megabytes):.1f} MB at most; "
        f"{counts}"
    )
    sys.exit(growth > ALLOWED_MB or not all(totals[each] for each in MUST_OCCUR))


if __name__ == "__main__":
    main()
