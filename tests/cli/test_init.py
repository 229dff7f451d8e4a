import re
import shlex
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cradio.cli import examples
from cradio.cli.examples.compose import compose
from cradio.daemon import config
from cradio.daemon.assembly import open_source
from cradio.errors import InputError
from cradio.traces.plans import is_plan, parse_plan
from tests.support import ROOT, cradio, cradio_json


def load(text):
    return config.build(tomllib.loads(text))


def test_every_example_is_offered():
    stems = {path.stem for path in (ROOT / "cradio/cli/examples").glob("*.toml")}
    assert stems == {*examples.RADIOS, "common"}


@pytest.mark.parametrize("radio", examples.RADIOS)
def test_each_loads_as_written_and_with_its_options_uncommented(radio):
    example = compose(radio.upper().replace("-", "_"))
    assert (example.notes, load(example.text).settings.control) == ([], None)
    everything = load(re.sub(r"(?m)^# (?=\[+\w+\]+$|\w+ = )", "", example.text))
    assert everything.settings.control
    assert everything.links
    assert "mqtt" in everything.sinks


@pytest.mark.parametrize("radio", examples.RADIOS)
@pytest.mark.parametrize("plan", [["ble"], ["433.1M/200k", "433.512345M/12.5k"], ["1M:2M:25k"]])
def test_channels_are_those_that_inspect_would_take(radio, plan):
    text = compose(radio, [",".join(plan)]).text
    assert load(text).channels == parse_plan(plan)
    assert "802.15.4" not in text


async def test_as_many_channels_are_simulated_as_are_given():
    loaded = load(compose("simulated", ["400M:809.6M:100k"]).text)
    async with open_source(loaded) as (_, spectrum):
        assert len(spectrum.model.channel_names) == len(spectrum.channels) == 4096


@given(st.lists(st.text('ab"\\]#=é\u2028😀', min_size=1).map(str.strip), min_size=2, unique=True))
def test_names_stay_names(names):
    if all(names) and not any(map(is_plan, names)):
        assert [each.name for each in load(compose("mqtt", names).text).channels] == names


@pytest.mark.parametrize(
    ("radio", "plan", "note"),
    [("rtl-sdr", "wifi-2.4", "raise source.sample_rate"), ("gnuradio", "ism-868", "outside")],
)
def test_channels_that_the_radio_cannot_sense_as_it_is_set_get_a_note(radio, plan, note):
    assert note in compose(radio, [plan]).notes[-1]


@pytest.mark.parametrize(
    ("radio", "plan", "message"),
    [
        ("hackr", None, "did you mean 'hackrf'"),
        ("common", None, "choose from rtl-sdr"),
        ("hackrf", ["a,b"], "unknown channel plan 'a'"),
        ("mqtt", ["wifi-2.5"], "did you mean 'wifi-2.4'"),
        ("mqtt", ["a,a"], "two channels are named 'a'"),
        ("mqtt", [""], "0 channels"),
        ("usrp", ["-1M/1k"], "--channels: "),
    ],
)
def test_mistakes_are_named(radio, plan, message):
    with pytest.raises(InputError, match=message):
        compose(radio, plan)


def test_the_command_that_it_names_runs(tmp_path):
    said = cradio("init", "simulated", "--channels", "x,y", "--", "-my bench", cwd=tmp_path).stdout
    command = shlex.split(said.partition("next: cradio ")[2])
    off = {"CRADIO_METRICS__LISTEN": "off"}
    summary = cradio_json(*command, "--slots", 3, cwd=tmp_path, env=off)
    assert [each["name"] for each in summary["channels"]] == ["x", "y"]


def test_a_link_is_written_beside_its_settings(tmp_path):
    (tmp_path / "my lab").mkdir()
    said = cradio("init", "gnuradio-link", "my lab/lab.toml", cwd=tmp_path).stdout
    names = {path.name for path in (tmp_path / "my lab").iterdir()}
    assert names == {"lab.toml", "link.grc", "cradio_gate.py", "cradio_gate.block.yml"}
    assert f"cd '{tmp_path}/my lab' && GRC_BLOCKS_PATH=. grcc link.grc" in said
    assert (tmp_path / "my lab/cradio_gate.py").read_text() == (
        ROOT / "testbed/gate.py"
    ).read_text()


def test_it_never_overwrites(tmp_path):
    (tmp_path / "flowgraph.py").write_text("mine")
    said = cradio("init", "gnuradio", cwd=tmp_path).stdout
    assert said.splitlines()[1:] == [
        "kept flowgraph.py, which exists",
        "first, in another terminal: /usr/bin/python3 flowgraph.py",
        "next: cradio check cradio.toml",
    ]
    (tmp_path / "link").symlink_to("nowhere")
    for name in ("cradio.toml", "link"):
        assert "left as it is" in cradio("init", "mqtt", name, cwd=tmp_path, status=2).stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir() if path.exists()} == {
        "flowgraph.py": "mine",
        "cradio.toml": cradio("init", "gnuradio", "-").stdout,
    }
