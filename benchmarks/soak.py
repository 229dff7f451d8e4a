"""`make soak`: whether memory stays flat over 20 million slots, scraped throughout.

The daemon keeps a checkpoint and a decision log, which is emptied as logrotate would.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.support import CRADIO, free_port, running, scrape, wait_for

SETTLED_SLOTS = 1_000_000
ALLOWED_MB = 5
SETTINGS = """
seed = 0
source.kind = "simulated"
slot.duration = 0
metrics.listen = {port}
checkpoint = {{path = "state.json", interval = "1s"}}
decisions.path = "decisions.csv"
log.level = "warning"
"""


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--slots", type=int, default=20_000_000)
    parser.add_argument("--policy", default="asr")
    arguments = parser.parse_args()
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        settings = Path(folder, "soak.toml")
        settings.write_text(SETTINGS.format(port=port))
        command = (CRADIO, "run", settings, "--policy", arguments.policy)
        with running(*command, stdout=subprocess.DEVNULL):
            wait_for(lambda: scrape(port).get("cradio_slots_total"))
            slots, megabytes, scrapes = 0, [], 0
            while slots < max(arguments.slots, SETTLED_SLOTS):
                time.sleep(0.1)
                figures = scrape(port)
                scrapes += 1
                slots = figures["cradio_slots_total"]
                if slots >= SETTLED_SLOTS:
                    megabytes.append(figures["process_resident_memory_bytes"] / 1e6)
                os.truncate(Path(folder, "decisions.csv"), 0)
    growth = megabytes[-1] - megabytes[0]
    print(
        f"{arguments.policy}: {slots:,.0f} slots, {scrapes:,} scrapes; {megabytes[0]:.1f} MB after "
        f"the first million, {megabytes[-1]:.1f} MB at the end ({growth:+.1f}), "
        f"{max(megabytes):.1f} MB at most"
    )
    sys.exit(growth > ALLOWED_MB)


if __name__ == "__main__":
    main()
