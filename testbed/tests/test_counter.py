import subprocess

from testbed import runs

SCRIPT = """
import pmt
from testbed import flowgraph, scene

for link in scene.LINKS:
    counter = flowgraph.Counter(link)
    for sender, packets in zip(scene.LINKS, (3, 5)):
        for number in range(packets):
            packet = list(number.to_bytes(4, "big") + flowgraph.payload(sender))
            counter.count(pmt.cons(pmt.PMT_NIL, pmt.init_u8vector(len(packet), packet)))
    print(len(counter.arrivals))
"""


def test_a_receiver_does_not_count_what_it_overhears_of_the_other_link(tools, tmp_path):
    counts = subprocess.check_output(
        [tools.python, "-c", SCRIPT], env=runs.gnuradio_environment(tmp_path), text=True
    )
    assert counts.split() == ["3", "5"]
