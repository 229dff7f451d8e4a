import subprocess

from testbed import runs

SCRIPT = """
import numpy as np
from testbed import air, scene

band = air.Air(scene.Scene(1, 10, recording=["1", "1", "0", "1"]), 1, scene.SLOT_SECONDS)
band._schedule()
for sample, channel in ((3000, 2), (6000, 3)):
    band._now = lambda: sample
    band.tune_receiver(0, scene.OFFSETS_HZ[channel])
heard = np.zeros((3, 5 * air.BLOCK), np.complex64)
for start in range(0, heard.shape[1], air.BLOCK):
    band._fill(list(heard[:, start : start + air.BLOCK]))
for first, last in ((0, 3200), (3200, 6200), (6200, 9000)):
    part = heard[1, first:last]
    print(round(np.angle(np.vdot(part[:-1], part[1:])) * scene.SAMPLE_RATE / 2e5 / np.pi))
"""


def test_a_receivers_retune_applies_from_its_moment_however_late_the_samples_are(tools, tmp_path):
    environment = runs.gnuradio_environment(tmp_path)
    printed = subprocess.check_output([tools.python, "-c", SCRIPT], env=environment, text=True)
    assert printed.split() == ["2", "0", "-1"]  # the incumbent's offset, in channels
