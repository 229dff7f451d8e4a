import resource

import pytest

from cradio import read
from tests.daemon.parts import write_settings
from tests.support import cradio


@pytest.mark.parametrize("room", [1000, 20_011])
def test_a_full_disk_leaves_only_whole_rows(tmp_path, room):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    out = tmp_path / "out.csv"
    words = ("record", write_settings(tmp_path), out, "--slots", 5000)
    assert "whole up to there" in cradio(*words, status=1, preexec_fn=limit).stderr
    text = out.read_text()
    rows = text.partition("\ntime,")[2].splitlines(keepends=True)[1:]
    assert room - len(rows[0]) < len(text) <= room
    assert rows[-1].endswith(("idle\n", "busy\n"))
    assert len(read(out).states) == len(rows)
