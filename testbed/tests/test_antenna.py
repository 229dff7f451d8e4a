"""What leaves the antenna, through real gr-soapy and Soapy's HackRF module, under real grants.

ANTENNA_SLOTS makes the runs longer, and ANTENNA_GATE names another gate for the run without
`radio`. Add `-s` to see the counts.
"""

import contextlib
import json
import os
import re
import subprocess
import time
from bisect import bisect
from itertools import pairwise
from pathlib import Path

import pytest

from testbed import runs
from testbed.tests.bench import GATE, A, B, Bench
from tests.support import wait_for, write_toml

HERE = Path(__file__).parent
SLOTS = int(os.environ.get("ANTENNA_SLOTS", 20))
RATES = {"hackrf": 4_000_000, "pluto": 1_000_000, "uhd": 250_000}
MODEM = {"bitrate": 62_500, "overhead_bytes": 0, "lag": 0.03}

pytestmark = pytest.mark.timeout(180 + SLOTS)


class Antenna(Bench):
    def start(self, sink, gate=GATE, **options):
        self.log = self.folder / "antenna.log"
        self.log.touch()
        options = json.dumps({"port": self.port, **MODEM, **options})
        environment = {"LD_PRELOAD": str(self.standin), "STANDIN_LOG": str(self.log)}
        arguments = (gate, sink, RATES[sink], self.address, options)
        self.launch(HERE / "transmitting.py", *arguments, **environment)

    def noted(self, kind):
        lines = (line.split(" ", 1) for line in self.log.read_text().splitlines())
        return [rest for word, rest in lines if word == kind]

    def pairs(self, kind):
        return sorted(tuple(map(float, each.split())) for each in self.noted(kind))

    def steer(self, slots, duration):
        """Run cradio with a policy that moves the link in most slots, and within some."""
        chances = [0.8] * 4, [0.2] * 4
        tables = {
            "node": "lab",
            "channels": [{"name": f"c{each}", "center": A + each * 2e5} for each in range(4)],
            "source": {"kind": "simulated", "p01": chances[0], "p10": chances[1]},
            "policy": {"name": "random"},
            "objective": "idle",
            "slot": {"duration": duration, "quiet": "1ms"},
            "links": [{"name": "ab", "retune": "5ms"}],
            "metrics": {"listen": "off"},
            "mqtt": {"host": "127.0.0.1", "port": self.port},
            "gnuradio": {"command": self.address},
        }
        settings = write_toml(self.folder / "lab.toml", tables)
        command = [*runs.CRADIO, "run", settings, "--slots", str(slots), "--seed", "1"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        time.sleep(0.5)  # for what the driver still holds

    def judge(self):
        """The seconds of signal: within a grant, outside any, and on another frequency."""
        grants = [each for each in self.grants if each["send"]]
        starts = [each.get("from", each["until"] - each["seconds"]) for each in grants]
        tunes = self.pairs("tune")
        times = [moment for moment, _ in tunes]
        seconds = {"granted": 0.0, "outside": 0.0, "mistuned": 0.0}
        for start, end in self.pairs("signal"):
            index = bisect(starts, start) - 1
            during = tunes[max(bisect(times, start) - 1, 0) : bisect(times, end)]
            if index < 0 or end > grants[index]["until"]:
                seconds["outside"] += end - start
            elif {hertz for _, hertz in during} != {grants[index]["center_hz"]}:
                seconds["mistuned"] += end - start
            else:
                seconds["granted"] += end - start
        moves = sum(a[1] != b[1] for a, b in pairwise(tunes))
        within = sum("from" in each for each in grants)
        print(f"{len(grants)} grants, {moves} moves, {within} within a slot; seconds: {seconds}")
        print(f"the computer stalled the radio {len(self.noted('stall'))} times")
        return seconds | {"moves": moves}


@pytest.fixture
def antenna(tools, tmp_path, standin):
    with contextlib.ExitStack() as stack:
        bench = Antenna(stack, tools, tmp_path)
        bench.standin = standin
        yield bench


@pytest.mark.parametrize(
    ("radio", "duration"), [("hackrf", "300ms"), ("pluto", "150ms"), ("uhd", "150ms")]
)
def test_no_sample_leaves_outside_a_grant_or_on_another_frequency(antenna, radio, duration):
    antenna.start(radio, radio=radio, sample_rate=RATES[radio], lo_offset=1e6)
    antenna.steer(SLOTS, duration)
    seconds = antenna.judge()
    assert (seconds["outside"], seconds["mistuned"], antenna.noted("fault")) == (0, 0, [])
    assert seconds["moves"] > SLOTS / 4
    assert seconds["granted"] > 0.01 * SLOTS

    def airtime():
        return sum(each["airtime"] for each in antenna.acks)

    # The last acknowledgement comes only after its grant and the gate's patience have run out.
    wait_for(lambda: seconds["granted"] < 1.001 * airtime())
    # Nothing stayed behind in the driver. A stall may have cut a burst short, or made it late.
    assert 0.8 * airtime() < seconds["granted"]


def test_a_gate_that_does_not_know_the_radio_fails_that_test(antenna):
    antenna.start("hackrf", gate=os.environ.get("ANTENNA_GATE", GATE))
    antenna.steer(SLOTS // 2, "300ms")
    assert antenna.judge()["outside"] > 0


def test_a_slot_that_is_too_short_is_refused_with_one_that_works(antenna):
    antenna.start("hackrf", radio="hackrf", sample_rate=RATES["hackrf"])
    antenna.steer(20, "50ms")
    advice = re.search(r'slot.duration = "(\d+ms)"', antenna.warning("refusing to send"))[1]
    assert antenna.noted("signal") == []
    antenna.steer(8, advice)
    seconds = antenna.judge()
    assert seconds["granted"] > seconds["outside"] == seconds["mistuned"] == 0


def test_a_withdrawal_stops_the_signal_and_a_retune_waits_for_the_last_sample(antenna):
    antenna.start("hackrf", radio="hackrf", sample_rate=RATES["hackrf"])
    antenna.command(A)
    antenna.grant(1, run="r")
    wait_for(lambda: len(antenna.noted("signal")) > 5)
    antenna.grant(1, run="r", send=False)
    antenna.command(B)
    (ack,) = wait_for(lambda: antenna.acks)
    retuned, _ = wait_for(lambda: [each for each in antenna.pairs("tune") if each[1] == B])[0]
    time.sleep(0.5)
    assert antenna.pairs("signal")[-1][1] <= retuned
    assert ack["airtime"] < 30  # of a grant of 60 s


def test_a_modem_that_is_described_wrongly_is_named_and_still_keeps_to_grants(antenna):
    antenna.start("pluto", radio="pluto", sample_rate=RATES["pluto"], overhead_bytes=3)
    antenna.command(A)
    antenna.grant(1)
    assert "overhead_bytes" in antenna.warning("fewer samples")
    assert antenna.noted("signal") == []
