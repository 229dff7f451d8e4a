"""Puts the user's channels into an example, and checks that it loads."""

import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from itertools import cycle, islice

from cradio.cli.examples import RADIOS
from cradio.daemon import config
from cradio.errors import InputError, unknown
from cradio.sensing import tuning
from cradio.settings.units import format_si
from cradio.slot.channels import Channel, check_channels
from cradio.traces.plans import is_plan, items_of, parse_plan

_WITHOUT_A_TUNER = ("mqtt", "simulated")
_OTHER_NAMES = {"zmq": "gnuradio", "lime": "limesdr", "plutosdr": "pluto", "uhd": "usrp"}
_CHANNELS = re.compile(r"^(#.*\n)*channels = \[\n(.*\n)*?\]\n", re.M)
"""It includes the comment right above the list, which describes only those channels."""
_CHAINS = re.compile(r"^(p01|p10) = \[(.*)\]", re.M)
_COMMENTED_TABLE = re.compile(r"^# (\[.*)\n(?:#.*\n)*\n", re.M)
_COMPANIONS = {
    "gnuradio": ("flowgraph.py",),
    "gnuradio-link": ("link.grc", "cradio_gate.py", "cradio_gate.block.yml"),
}


@dataclass(frozen=True, slots=True)
class Example:
    text: str
    command: str
    """The cradio command to run next."""
    companions: Mapping[str, str]
    """The files to write beside the settings, by name."""
    notes: Sequence[str]


def compose(radio: str, plan: Sequence[str] | None = None) -> Example:
    """`plan` is as `--channels` gives it."""
    radio = _known(radio)
    own = _read(f"{radio}.toml")
    # The optional tables are offered only where the example does not set them already.
    text = own + _COMMENTED_TABLE.sub(
        lambda table: "" if table[1] in own.splitlines() else table[0], _read("common.toml")
    )
    if plan:
        text = _with_channels(text, _parse(items_of(plan), radio))
    try:
        loaded = config.build(tomllib.loads(text))
    except InputError as error:
        raise InputError(f"--channels: {str(error).splitlines()[0]}") if plan else error from None
    return Example(
        text,
        command="run" if radio in ("simulated", "gnuradio-link") else "check",
        companions={name: _read(name) for name in _COMPANIONS.get(radio, ())},
        notes=[*loaded.notices[:1], *([] if radio in _WITHOUT_A_TUNER else _problems(loaded))],
    )


def _known(radio: str) -> str:
    def plain(name: str) -> str:
        return re.sub(r"[-_ ]", "", name.lower())

    names = {plain(each): each for each in RADIOS} | _OTHER_NAMES
    if plain(radio) not in names:
        raise unknown("radio", radio, RADIOS)
    return names[plain(radio)]


def _read(name: str) -> str:
    return (files("cradio.cli.examples") / name).read_text(encoding="utf-8")


def _parse(items: Sequence[str], radio: str) -> Sequence[Channel]:
    # One word alone is more likely a misspelt preset than the only channel's name.
    if radio in _WITHOUT_A_TUNER and len(items) > 1 and not any(map(is_plan, items)):
        check_channels(channels := [Channel(item) for item in items])
        return channels
    return parse_plan(items)


def _with_channels(text: str, channels: Sequence[Channel]) -> str:
    def line(channel: Channel) -> str:
        keys = {"name": channel.name}
        if channel.center_hz is not None and channel.width_hz:
            keys["center"] = format_si(channel.center_hz, "Hz", 12)
            keys["width"] = format_si(channel.width_hz, "Hz", 12)
        pairs = (f"{key} = {json.dumps(each, ensure_ascii=False)}" for key, each in keys.items())
        return f"    {{ {', '.join(pairs)} }},\n"

    def repeated(chain: re.Match[str]) -> str:
        return f"{chain[1]} = [{', '.join(islice(cycle(chain[2].split(', ')), len(channels)))}]"

    listed = f"channels = [\n{''.join(map(line, channels))}]\n"
    return _CHANNELS.sub(lambda _: listed, _CHAINS.sub(repeated, text))


def _problems(loaded: config.Config) -> list[str]:
    """Those that show without the radio. They are fixed by editing, so the file is written."""
    settings = loaded.source.settings
    try:
        tuning.plan(loaded.channels, settings.sample_rate)
    except InputError as error:
        return [f"edit the file first: {error}"]
    if (center := getattr(settings, "center", None)) is not None:
        for each in loaded.channels:
            if 2 * abs(each.center_hz - center) + each.width_hz > settings.sample_rate:
                return [
                    f"edit the file first: the channel {each.name!r} lies outside the stream; "
                    "set source.center and source.sample_rate, and the flowgraph's to match"
                ]
    return []
