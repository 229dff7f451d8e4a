"""A new user's first minutes, with whichever `cradio` is on the path: init, run, and the page."""

import json
import os
import re
import shlex
import subprocess
import tempfile
import urllib.request
from pathlib import Path

from cradio.cli.examples import RADIOS

os.environ["CRADIO_METRICS__LISTEN"] = "127.0.0.1:0"
fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open


def cradio(*words: str) -> str:
    quiet = os.environ | {"CRADIO_LOG__LEVEL": "warning"}
    return subprocess.check_output(["cradio", *words], text=True, timeout=60, env=quiet)


with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    assert json.loads(cradio("run", "--slots", "200", "--json"))["slots"] == 200
    said = {radio: cradio("init", radio, f"{radio}.toml") for radio in RADIOS}
    assert Path("flowgraph.py").exists()

    command = shlex.split(said["simulated"].partition("next: ")[2])
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as daemon:
        try:
            page = json.loads(daemon.stderr.readline())["page"]
            wanted, seen = {"", "page/frame"}, set()
            while wanted - seen:
                seen.add(path := min(wanted - seen))
                body = fetch(page + path, timeout=30).read().decode(errors="replace")
                wanted |= {f"page/{each}" for each in re.findall(r'/(\w+\.(?:js|css|svg))"', body)}
            assert {"page/page.css", "page/feed.js"} < seen, seen
        finally:
            daemon.terminate()
    assert daemon.returncode == 0
