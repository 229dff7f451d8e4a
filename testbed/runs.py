"""Plays one run: a broker, the flowgraph and `cradio run` on loopback, and stops them all."""

import contextlib
import ctypes
import getpass
import json
import os
import random
import select
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Final

import paho

from cradio.errors import CradioError
from testbed import scene, score
from testbed.plan import NODE, Plan

ROOT: Final = Path(__file__).parent.parent
CRADIO: Final = (sys.executable, "-m", "cradio")
_PORTS = range(20_000, 32_000)
_HOLD_OFF_SLOTS = 50
_START_SECONDS = 60
_SET_PARENT_DEATH_SIGNAL = 1


@dataclass(frozen=True)
class Contender:
    name: str
    policy: str
    objective: str = "goodput"
    retunes: bool = False
    """Whether its links may move within a slot."""
    in_hindsight: bool = False
    """Whether each link is held to the channel that the script shows to be its best."""
    holds_off: bool = False
    """Whether a `hold_off` rule applies: in the hard scene, to the radar and the narrow signal."""
    ignores_grants: bool = False

    @property
    def title(self) -> str:
        features = " and ".join(["retune"] * self.retunes + ["hold_off"] * self.holds_off)
        title = f"{self.name} with {features}" if features else self.name
        return title + ", ignoring grants" * self.ignores_grants


CONTENDERS: Final = {
    "forecast-retune": Contender("forecast", "forecast", retunes=True),
    "forecast": Contender("forecast", "forecast"),
    "reactive": Contender("reactive", "reactive"),
    "asr": Contender("asr", "asr"),
    "fixed": Contender("best fixed channels", "fixed", in_hindsight=True),
    "random": Contender("random hopping", "random", objective="idle"),  # so it learns nothing
    "reactive-retune": Contender("reactive", "reactive", retunes=True),
    "forecast-holdoff": Contender("forecast", "forecast", holds_off=True),
    "forecast-rude": Contender("forecast", "forecast", ignores_grants=True),
    "fixed-rude": Contender("best fixed", "fixed", in_hindsight=True, ignores_grants=True),
}


@dataclass(frozen=True)
class Tools:
    mosquitto: str
    python: str
    """The Python that has GNU Radio."""


def find_tools() -> Tools:
    """Raises a CradioError that names what is missing."""
    mosquitto = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
    given = os.environ.get("GNURADIO_PYTHON")
    pythons = [given] if given else ["/usr/bin/python3", "python3"]
    python = next(filter(_has_gnuradio, pythons), None)
    if mosquitto and python:
        return Tools(mosquitto, python)
    missing = ["gnuradio"] * (not python) + ["mosquitto"] * (not mosquitto)
    raise CradioError(
        f"the testbed needs {' and '.join(missing)}; on Debian or Ubuntu, run:\n"
        f"  sudo apt-get install --no-install-recommends {' '.join(missing)}"
        + "\nor set GNURADIO_PYTHON to a Python that has GNU Radio 3.10"
        * (not python)
    )


def _has_gnuradio(python: str) -> bool:
    probe = [python, "-c", "from gnuradio import digital, pdu, zeromq; digital.crc_append"]
    return bool(shutil.which(python)) and not subprocess.run(probe, capture_output=True).returncode


def free_ports(count: int) -> list[int]:
    """They lie below the ports of outgoing connections, which could take one before it is bound."""
    ports: list[int] = []
    for port in random.sample(_PORTS, 100 * count):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            ports.append(port)
        if len(ports) == count:
            return ports
    raise CradioError(f"no loopback port from {_PORTS[0]} to {_PORTS[-1]} is free")


def gnuradio_environment(folder: Path) -> dict[str, str]:
    """GNU Radio's Python gets our paho-mqtt, which is pure Python, and no other package."""
    lent = folder / "lent"
    if not lent.exists():
        lent.mkdir()
        (lent / "paho").symlink_to(next(iter(paho.__path__)))
    paths = [str(ROOT), str(lent), os.environ.get("PYTHONPATH", "")]
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
        "GR_CONF_LOG_LOG_FILE": "stderr",
        "GR_CONF_LOG_LOG_LEVEL": "info",
        "OPENBLAS_NUM_THREADS": "1",
    }


@contextlib.contextmanager
def child(*command: object, **options: Any) -> Iterator["subprocess.Popen[str]"]:
    """A process that Ctrl-C does not reach. We stop it, or the kernel does if we are killed."""
    prctl = ctypes.CDLL(None).prctl
    with subprocess.Popen(
        [str(word) for word in command],
        text=True,
        start_new_session=True,
        preexec_fn=lambda: prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGTERM),
        **options,
    ) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(5)
            except (subprocess.TimeoutExpired, KeyboardInterrupt):
                process.kill()


@contextlib.contextmanager
def broker(tools: Tools, folder: Path, port: int) -> Iterator[None]:
    lines = [f"user {getpass.getuser()}", f"listener {port} 127.0.0.1", "allow_anonymous true"]
    (path := folder / "mosquitto.conf").write_text("\n".join([*lines, "set_tcp_nodelay true\n"]))
    log = folder / "mosquitto.log"
    with log.open("w") as file, child(tools.mosquitto, "-c", path, stderr=file) as process:
        give_up = time.monotonic() + _START_SECONDS
        while True:
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            if process.poll() is not None or time.monotonic() > give_up:
                raise _failed("mosquitto", log)
            time.sleep(0.02)
        yield


def settings(plan: Plan, contender: Contender, page_port: int) -> str:
    """All that cradio is told. Only the best fixed channels are taken from the script."""
    speed, script = plan.speed, plan.script()
    links = [f'name = "{name}"' for name in scene.LINKS]
    if contender.in_hindsight:
        links = [
            f'{link}, channels = ["{scene.CHANNELS[channel]}"]'
            for link, channel in zip(links, score.best_fixed(script), strict=True)
        ]
    retune = f', retune = "{plan.retune_seconds * 1e3:g}ms"' if contender.retunes else ""
    width, bitrate = speed * scene.WIDTH_HZ / 1e3, speed * scene.BITRATE / 1e3
    channels = "".join(
        f'    {{ name = "{name}", center = "{(scene.CENTER_HZ + speed * offset) / 1e6:.12g}M", '
        f'width = "{width:g}k", bitrate = "{bitrate:g}k" }},\n'
        for name, offset in zip(scene.CHANNELS[: script.channels], scene.OFFSETS_HZ, strict=False)
    )
    rules = ""
    if contender.holds_off:
        names = scene.CHANNELS[: script.channels]
        if plan.scene_name == "hard":
            names = names[scene.NARROW_CHANNEL], names[scene.RADAR_CHANNEL]
        hold_off = f"{_HOLD_OFF_SLOTS * plan.slot_seconds * 1e3:g}ms"
        rules = f'rules = [{{ channels = {json.dumps(names)}, hold_off = "{hold_off}" }}]\n'
    commands = ", ".join(f'{name} = "{each}"' for name, each in plan.command_addresses.items())
    return f"""\
node = "{NODE}"
seed = {plan.seed}
objective = "{contender.objective}"
links = [{", ".join(f"{{ {link}{retune} }}" for link in links)}]
channels = [
{channels}]
{rules}
[policy]
name = {json.dumps(contender.policy, ensure_ascii=False)}

[slot]
duration = "{plan.slot_seconds * 1e3:g}ms"
quiet = "{plan.quiet_seconds * 1e3:g}ms"

[source]
kind = "zmq"
address = "{plan.samples_address}"
center = "{scene.CENTER_HZ / 1e6:g}M"
sample_rate = "{speed * scene.SAMPLE_RATE / 1e3:.12g}k"

[gnuradio]
command = {{ {commands} }}
offset = "{scene.CENTER_HZ / 1e6:g}M"

[mqtt]
port = {plan.broker_port}

[metrics]
listen = {page_port}

[decisions]
path = "decisions.csv"
"""


def play(
    tools: Tools,
    contender: Contender,
    folder: Path,
    *,
    seed: int,
    slots: int,
    slot_seconds: float = scene.SLOT_SECONDS,
    scene_name: str = "easy",
    recording: Sequence[str] = (),
) -> score.Run:
    """`folder` gets the settings and the logs. On a terminal, cradio shows its live view."""
    broker_port, page_port, *ports = free_ports(3 + len(scene.LINKS))
    samples, *commands = (f"tcp://127.0.0.1:{port}" for port in ports)
    addresses = dict(zip(scene.LINKS, commands, strict=True))
    plan = Plan(
        seed,
        slots,
        slot_seconds,
        contender.ignores_grants,
        broker_port,
        samples,
        addresses,
        scene_name,
        recording,
    )
    (folder / "plan.json").write_text(json.dumps(asdict(plan)))
    (folder / "cradio.toml").write_text(settings(plan, contender, page_port), "utf-8")
    (folder / "decisions.csv").unlink(missing_ok=True)
    graph_log, cradio_log = folder / "flowgraph.log", folder / "cradio.log"

    with contextlib.ExitStack() as stack:
        stack.enter_context(broker(tools, folder, broker_port))
        flowgraph = stack.enter_context(
            child(
                *(tools.python, "-m", "testbed.flowgraph", folder / "plan.json"),
                env=gnuradio_environment(folder),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=stack.enter_context(graph_log.open("w")),
            )
        )
        assert flowgraph.stdout
        spoke = select.select([flowgraph.stdout], [], [], _START_SECONDS)[0]
        if not spoke or flowgraph.stdout.readline() != "ready\n":
            raise _failed("the flowgraph", graph_log)

        errors = stack.enter_context(cradio_log.open("w"))
        cradio = stack.enter_context(
            child(
                *CRADIO,
                *("run", folder / "cradio.toml", "--slots", plan.cradio_slots, "--json"),
                env={k: v for k, v in os.environ.items() if not k.startswith("CRADIO_")},
                stdout=subprocess.PIPE,
                stderr=None if sys.stderr.isatty() else errors,
            )
        )
        printed = cradio.communicate()[0]
        if cradio.returncode:
            raise _failed("cradio", cradio_log)
        summary = printed[printed.rindex('{"node"') :].splitlines()[0]  # a policy may print too
        (folder / "summary.json").write_text(summary)
        counts = flowgraph.communicate()[0]
        if flowgraph.returncode:
            raise _failed("the flowgraph", graph_log)
        (folder / "counts.json").write_text(counts)
    return score.Run(contender.title, plan, json.loads(summary), **json.loads(counts))


def _failed(who: str, log: Path) -> CradioError:
    """It quotes the end of the log, without the JSON log lines if there is an error message."""
    lines = log.read_text(errors="replace").splitlines()
    last_lines = ([line for line in lines if not line.startswith("{")] or lines)[-12:]
    return CradioError("\n  ".join([f"{who} failed", *last_lines]))
