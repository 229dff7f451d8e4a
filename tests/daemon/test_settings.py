import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cradio.daemon import config
from cradio.errors import InputError
from cradio.settings import units

EXAMPLE = """\
# Gr\u00fc\u00dfe
node = "bench-\u00e9"
seed = 7
[slot]
duration = "10ms"
[policy]
name = "asr"
L = 0.25
[[channels]]
name = "a"
center = "433.1M"
width = "200k"
[checkpoint]
path = "state.json"
"""


def load(tmp_path, content, **options):
    path = tmp_path / "cradio.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return config.load(path, **options)


@pytest.mark.parametrize(
    "saved",
    [
        *(EXAMPLE.encode(codec) for codec in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le")),
        codecs.BOM_UTF16_BE + EXAMPLE.encode("utf-16-be"),
        EXAMPLE.encode("cp1252"),
        EXAMPLE.replace("\n", "\r\n"),
        EXAMPLE.replace("\n", "\r"),
        EXAMPLE.replace("[slot]", "[Slot]").replace("name =", "NAME =").replace("asr", "ASR"),
    ],
    ids=lambda _: "",
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, saved):
    loaded = load(tmp_path, saved)
    assert (loaded.settings.node, loaded.seed) == ("bench-\u00e9", 7)
    assert (loaded.settings.slot.duration, str(loaded.policy)) == (0.01, "asr:L=0.25")
    assert (loaded.channels[0].center_hz, loaded.channels[0].capacity) == (433_100_000, 200_000)
    assert loaded.settings.checkpoint.path == tmp_path / "state.json"
    assert any("Windows-1252" in n for n in loaded.notices) == (saved == EXAMPLE.encode("cp1252"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[slot]\nduraton = 1", "slot: unknown key 'duraton'; did you mean 'duration'"),
        ("[metric]", "did you mean 'metrics'"),
        ("[slot]\nduration = 10ms", "line 2.*need straight quotes"),
        ('node =\u00a0"a"', "line 1, column 7.*retype the no-break space"),
        ("node = \u201ca\u201d", "retype the left double quotation mark"),
        ("```toml\nseed = 1\n```", "remove the backticks"),
        ('[links]\nname = "a"\n[links]\nname = "b"', r"line 3.*write \[\[links"),
        ('node = "a\\d"', "single quotes"),
        ('node = "a\nseed = 1', "line 1.*quotes and brackets closed"),
        ('[[links]]\nname = "a"\nobjective = "idle"', "'objective'; put it above the first"),
        ('[slot]\nduration = "10 parsecs"', "slot.duration: '10 parsecs' is not a duration"),
        ("[slot]\nduration = -1", "not a duration"),
        ("[slot]\nduration = nan", "not a duration"),
        ('[slot]\nduration = "1ns"', "cannot be paced"),
        ("slot = 5", "slot: should be a table"),
        ('[source]\nkind = "simulate"', "did you mean 'simulated'"),
        ('[source]\nscenario = "five"', "source.kind: this key is required"),
        ('[policy]\nname = "asr"\ngaurd = false', "did you mean 'guard'"),
        ('[[channels]]\nname = "a"\n[[channels]]\nname = "a"', "two channels are named 'a'"),
        ('[[channels]]\nname = "a"\n[[channels]]\nwidth = 1', r"channels\[2\].name: this key is"),
        ('[[channels]]\nname = "a\\u001b[2J"', "control character"),
        ('[metrics]\nlisten = "localhost"', "is not an address"),
        ("seed = 1\nSeed = 2", "given twice"),
        ("a = " + "[" * 5000, "nests more than"),
        ("a" + ".a" * 100_000 + " = 1", "nests more than"),
        ("#" * (9 << 20), "over 8 MiB"),
    ],
    ids=lambda value: value[:24],
)
def test_a_mistake_is_named_with_its_place(tmp_path, text, message):
    with pytest.raises(InputError, match=message) as caught:
        load(tmp_path, text)
    assert "cradio.toml" in str(caught.value)


def test_variables_override_the_file_and_flags_override_both(tmp_path, monkeypatch):
    monkeypatch.setenv("CRADIO_SLOT__DURATION", "2ms")
    monkeypatch.setenv("CRADIO_POLICY__L", "0.5")
    monkeypatch.setenv("CRADIO_SEED", "8")
    loaded = load(tmp_path, EXAMPLE)
    assert (loaded.settings.slot.duration, str(loaded.policy), loaded.seed) == (
        0.002,
        "asr:L=0.5",
        8,
    )
    flagged = load(tmp_path, EXAMPLE, policy="ucb1", seed=0)
    assert (str(flagged.policy), flagged.seed) == ("ucb1", 0)


def test_a_misspelt_variable_is_named_without_its_value(monkeypatch):
    monkeypatch.setenv("CRADIO_MQTT__PASWORD", "hunter2")
    with pytest.raises(InputError, match=r"CRADIO_MQTT__PASWORD.*did you mean 'password'") as error:
        config.load(None)
    assert "hunter2" not in str(error.value)


def test_a_link_finds_its_channel_however_an_accent_is_encoded(tmp_path):
    text = 'channels = [{name = "u\u0308"}]\nlinks = [{name = "ab", channels = ["\u00fc"]}]'
    assert load(tmp_path, text).links[0].channels == ("u\u0308",)


def test_a_password_alone_switches_nothing_on(monkeypatch):
    monkeypatch.setenv("CRADIO_MQTT__PASSWORD", "hunter2")
    assert not config.load(None).sinks


def test_metrics_are_on_loopback_unless_a_host_is_given(tmp_path):
    assert config.load(None).settings.metrics.listen == ("127.0.0.1", 9473)
    for listen in ("9000", '":9000"'):
        loaded = load(tmp_path, f"[metrics]\nlisten = {listen}")
        assert loaded.settings.metrics.listen == ("127.0.0.1", 9000)


@given(st.data())
def test_a_damaged_file_loads_or_gives_a_message(tmp_path_factory, data):
    damaged = bytearray(EXAMPLE.encode())
    start = data.draw(st.integers(0, len(damaged)))
    damaged[start : start + data.draw(st.integers(0, 9))] = data.draw(st.binary(max_size=4))
    try:
        outcome = load(tmp_path_factory.mktemp("damaged"), bytes(damaged)).policy.name
    except InputError as error:
        outcome = str(error)
    assert outcome == "asr" or "cradio.toml" in outcome


@pytest.mark.parametrize(
    ("parse", "spellings", "value"),
    [
        (units.parse_frequency, ["433.92M", "433.92 MHz", "433.92mhz", "4.3392e8"], 433_920_000),
        (units.parse_frequency, ["2.4G", "2400\u00a0MHz", "2400000k", 2.4e9], 2.4e9),
        (units.parse_sample_rate, ["2.048M", "2.048 MS/s", "2048ksps", 2048000], 2_048_000),
        (units.parse_bitrate, ["50k", "50 kbit/s", "50kbps", "0.05 Mb/s"], 50_000),
        (units.parse_duration, ["10ms", "10 MS", "0.01", ".01s", "10000\u00b5s", 0.01], 0.01),
    ],
)
def test_units_in_their_usual_spellings(parse, spellings, value):
    assert {parse(each) for each in spellings} == {value}


@pytest.mark.parametrize("text", ["433,92M", "1e999", "", "M", "5 MB/s", True, "1 2", "-5"])
def test_a_doubtful_quantity_is_refused(text):
    for parse in (units.parse_frequency, units.parse_bitrate, units.parse_duration):
        with pytest.raises(InputError):
            parse(text)


ZMQ = {"kind": "zmq", "center": "433M", "sample_rate": "2M"}


@pytest.mark.parametrize(
    ("tables", "remark"),
    [
        ({"channels": [{"name": "a", "center": 433.92}]}, "center = 433.92 has no unit"),
        ({"channels": [{"name": n, "center": "5180"} for n in "ab"]}, "5180 (and 1 more like it)"),
        ({"channels": [{"name": "a", "center": "1G", "width": 20}]}, "width = 20 has"),
        ({"source": ZMQ | {"center": 2412}}, "source.center = 2412 has"),
        ({"source": ZMQ | {"sample_rate": 2.048}}, "source.sample_rate = 2.048 has"),
        ({"source": {"kind": "replay", "path": "x.cu8", "center": "868.3"}}, "taken as 868.3 Hz"),
    ],
)
def test_a_bare_number_too_small_for_hertz_gets_a_remark(tables, remark):
    (notice,) = config.build(tables).notices
    assert remark in notice


@pytest.mark.parametrize("center", [433.92e6, "433920000", "433.92M", "433.92 Hz", "77.5k", 0])
def test_a_likely_frequency_or_one_with_a_unit_gets_none(center):
    assert not config.build({"channels": [{"name": "a", "center": center, "width": 12500}]}).notices
