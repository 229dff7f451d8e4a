"""`make soak`: whether memory stays flat over 20 million slots of a node that is put to every use.

Its two links are granted and acknowledged through mosquitto, at full speed. It keeps a checkpoint
and a decision log, which is emptied as logrotate would. It is scraped, its page is fetched, and
it is sent each command of `cradio ctl` in turn, with new settings at each reload.
"""

import argparse
import itertools
import os
import sys
import time
from collections.abc import Iterator

from benchmarks.rig import HOST, Daemon, Rig, named, repeating
from cradio.daemon.steering import wire

SETTLED_SLOTS = 1_000_000
ALLOWED_MB = 5
SETTINGS = {
    "source": {"kind": "simulated"},
    "slot": {"duration": 0},
    "links": named("link", 2),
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
    parser.add_argument("--slots", type=int, default=20_000_000)
    parser.add_argument("--policy", default="asr")
    arguments = parser.parse_args()
    with Rig() as rig:
        port = rig.broker()
        rig.module("transmitters", port)
        daemon = rig.daemon({**SETTINGS, "mqtt": {"host": HOST, "port": port}}, arguments.policy)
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
    print(
        f"{arguments.policy}: {totals['reloads_total']:,.0f} reloads; {megabytes[0]:.1f} MB after "
        f"the first million slots, {megabytes[-1]:.1f} MB at the end ({growth:+.1f}), "
        f"{max(megabytes):.1f} MB at most"
    )
    sys.exit(growth > ALLOWED_MB or not totals["mqtt_accepted_acks_total"])


if __name__ == "__main__":
    main()
