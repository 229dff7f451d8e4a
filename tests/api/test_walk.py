"""docs/python.md, followed from top to bottom."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

from tests.support import ROOT


def test_the_page_leads_from_a_recording_to_a_trained_agent_that_runs_live(tmp_path):
    page, printed = (ROOT / "docs/python.md").read_text(), {}
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "CRADIO_METRICS__LISTEN": "off"}
    for language, text in re.findall(r"```(\w+)\n(.*?)```", page, re.S):
        if language != "sh":
            (tmp_path / re.match(r"# (\S+)", text)[1]).write_text(text)
            continue
        for line in text.splitlines():
            done = subprocess.run(
                shlex.split(line), cwd=tmp_path, env=environment, capture_output=True, text=True
            )
            assert done.returncode == 0, (line, done.stderr)
            printed[line] = done.stdout

    def output(word):
        return next(text for line, text in printed.items() if word in line)

    assert "4,000" in output("inspect")
    assert "Best: forecast" in output("compare")
    assert "Mine" in output("explore.py")
    assert re.match("Best: (agent.py:Agent|forecast)", output("judge.py"))
    assert float(re.search(r"idle share ([\d.]+)", output("agent.py:Agent"))[1]) > 0.85
