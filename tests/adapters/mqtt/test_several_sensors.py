"""Sensors that disagree, lag, hang or listen elsewhere, against a daemon and a real broker."""

import json
import time

import pytest

from cradio.errors import CradioError
from tests.adapters.mqtt import parts
from tests.adapters.mqtt.parts import ROOT, started, until
from tests.daemon.steering.parts import steered
from tests.support import cradio, free_port, write_toml

ONE = [{"name": "a", "center": "433.1M"}]


@pytest.fixture
def broker(tmp_path):
    """Without TCP_NODELAY, the bystander would hear some decisions 40 ms late."""
    with parts.Broker(tmp_path, "allow_anonymous true", "set_tcp_nodelay true") as prompt:
        yield prompt


def lab(broker, channels=ONE, **source):
    source = {"kind": "mqtt", "threshold_db": -70, **source}
    more = {"links": [{"name": "ab"}], "slot": {"duration": "50ms"}, "control": {}}
    return parts.tables(broker.port, source, channels=channels, **more)


def respond(bystander, make):
    """On each decision, publish on `sense` what `make` returns for it."""

    def heard(client, _, message):
        bystander.messages.append(message)
        if message.topic == f"{ROOT}/decision":
            for each in make(json.loads(message.payload)):
                client.publish(f"{ROOT}/sense", json.dumps(each))

    bystander.client.on_message = heard


async def next_grants(bystander, count=6):
    """Each slot's last word, for so many whole slots from now on."""
    first = max((each["slot"] for each in bystander.objects("decision")), default=0) + 2
    await until(lambda: any(g["slot"] > first + count for g in bystander.objects("grant/ab")))
    last = {each["slot"]: each for each in bystander.objects("grant/ab")}
    return [each for slot, each in last.items() if first <= slot < first + count]


async def is_granted(bystander):
    seen = len(bystander.objects("grant/ab"))
    await until(lambda: sum(each["send"] for each in bystander.objects("grant/ab")[seen:]) > 2)


async def is_refused(bystander, why):
    grants = await next_grants(bystander)
    assert not any(each["send"] for each in grants)
    await until(lambda: bystander.objects("grant/ab")[-1].get("why") == why)


def notices(node):
    return "\n".join(node.monitor.summary().notices)


def rejected(node, reason):
    return node.monitor.controller.source.context.sinks["mqtt"].rejections.counts[reason]


async def test_answers_and_acknowledgements_of_another_run_are_rejected(
    tmp_path, broker, bystander
):
    respond(bystander, lambda asked: [asked | {"state": "idle", "run": "earlier"}])
    async with steered(tmp_path, lab(broker)) as node:
        await is_refused(bystander, "timeout")
        await until(lambda: rejected(node, "unasked"))
        respond(bystander, lambda asked: [asked | {"state": "idle"}])
        await is_granted(bystander)
        grant = next(each for each in bystander.objects("grant/ab") if each["send"])
        for run, sent in ("earlier", 9), (grant["run"], 5):
            ack = {"slot": grant["slot"], "sent": sent, "delivered": 1, "run": run, "airtime": 0.01}
            bystander.send("ack/ab", ack)
        assert await until(lambda: node.monitor.summary().links[0].sent) == 5


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("mode", ["request", "stream"])
async def test_any_busy_wins(tmp_path, broker, bystander, mode, listed):
    said = {"roof": "idle", "rx": "busy"}

    def speak(asked):
        if mode == "request":
            return [asked | {"sensor": name, "state": state} for name, state in said.items()]
        return [{"sensor": name, "states": {"a": state}} for name, state in said.items()]

    respond(bystander, speak)
    sensors = [{"name": "roof"}, {"name": "rx", "links": ["ab"]}] * listed
    async with steered(tmp_path, lab(broker, mode=mode, sensors=sensors)) as node:
        await is_refused(bystander, "busy")
        assert [each.disagreements > 0 for each in node.monitor.summary().sensors] == [True] * 2
        stats = {each.name: each.value for each in node.monitor.controller.source.stats()}
        assert stats["sensor_required"] == {"roof": listed, "rx": listed}
        assert ("list them in" in notices(node)) != listed
        said = {"roof": "idle", "rx": "idle"}
        await is_granted(bystander)
        if listed:
            said = {"roof": "idle"}
            await until(lambda: "'rx' has sent nothing" in (node.monitor.why_unready() or ""))
            assert not any(each["send"] for each in await next_grants(bystander))


def two_links(broker, mode, sensors, policy="asr"):
    settings = lab(broker, [{"name": name} for name in "abc"], mode=mode, sensors=sensors)
    links, as_answered = [{"name": "ab"}, {"name": "cd"}], {"duration": 0, "timeout": "0.4s"}
    return settings | {"links": links, "policy": {"name": policy}, "slot": as_answered}


def speak_for(bystander, mode, busy):
    """Each sensor in `busy` finds the channels that are given there busy, and the others idle."""

    def speak(asked):
        for name, channels in busy.items():
            states = {each: "busy" if each in channels else "idle" for each in "abc"}
            if mode == "stream":
                yield {"sensor": name, "states": states}
            else:
                answer = asked | {"sensor": name, "state": states[asked["channel"]]}
                yield answer | {"states": states} if asked.get("all") else answer

    respond(bystander, speak)


def channels_granted(bystander, link):
    """Of the link's last ten slots that were not missed; None for each that was busy."""
    grants = bystander.objects(f"grant/{link}")
    judged = [each for each in grants if each["send"] or each["why"] == "busy"]
    return [each["channel"] if each["send"] else None for each in judged[-10:]]


ROOF, AT_AB = {"name": "roof"}, {"name": "rx", "links": ["ab"]}


@pytest.mark.parametrize(
    ("mode", "policy", "other"),
    [
        ("stream", "forecast", ROOF),
        ("request", "thompson", ROOF),
        ("request", "forecast", ROOF | {"links": ["cd"]}),
    ],
)
async def test_a_busy_at_one_receiver_leaves_the_channel_to_the_other_link(
    tmp_path, broker, bystander, mode, policy, other
):
    speak_for(bystander, mode, {"roof": "c", "rx": "ac"})
    async with steered(tmp_path, two_links(broker, mode, [other, AT_AB], policy)):
        await until(
            lambda: (
                channels_granted(bystander, "ab") == ["b"] * 10
                and channels_granted(bystander, "cd") == ["a"] * 10
            )
        )


@pytest.mark.parametrize("mode", ["request", "stream"])
async def test_a_dead_sensor_of_one_link_costs_the_other_no_channel(
    tmp_path, broker, bystander, mode
):
    speak_for(bystander, mode, {"roof": "bc"})
    async with steered(tmp_path, two_links(broker, mode, [ROOF, AT_AB], "forecast")) as node:
        await until(lambda: "'rx' has sent nothing" in (node.monitor.why_unready() or ""))
        await until(lambda: channels_granted(bystander, "cd") == ["a"] * 10)
        assert not node.monitor.controller.engine.health.troubled
    assert not any(each["send"] for each in bystander.objects("grant/ab"))


async def test_a_busy_after_the_grant_withdraws_it(tmp_path, broker, bystander):
    respond(bystander, lambda asked: [asked | {"state": "idle"}])
    async with steered_long(tmp_path, lab(broker)):
        (grant,) = await until(lambda: bystander.objects("grant/ab"))
        bystander.send("sense", {"slot": 1, "channel": "a", "state": "busy", "sensor": "rx"})
        (withdrawal,) = await until(lambda: bystander.objects("grant/ab")[1:])
    assert (grant["send"], withdrawal["send"], withdrawal["slot"]) == (True, False, 1)


def steered_long(folder, settings):
    return steered(folder, settings | {"slot": {"duration": "1h"}})


async def test_a_link_moves_only_where_every_required_sensor_found_idle(
    tmp_path, broker, bystander
):
    def speak(asked):
        free = [name for name in "abc" if name != asked["channel"]]
        heard = {"roof": dict.fromkeys(free, "idle"), "rx": {free[1]: "idle"}}
        return [asked | {"sensor": k, "state": "busy", "states": v} for k, v in heard.items()]

    respond(bystander, speak)
    settings = lab(
        broker, [{"name": name} for name in "abc"], sensors=[{"name": "roof"}, {"name": "rx"}]
    )
    async with steered_long(tmp_path, settings | {"links": [{"name": "ab", "retune": "1ms"}]}):
        (grant,) = await until(lambda: bystander.objects("grant/ab"))
    (asked,) = bystander.objects("decision")
    assert asked["all"]
    assert grant["channel"] == [name for name in "abc" if name != asked["channel"]][1]
    assert grant["from"] > grant["until"] - grant["seconds"]
    leaves = [message.topic.removeprefix(f"{ROOT}/") for message in bystander.messages]
    assert leaves[: leaves.index("grant/ab")].count("channel/ab") == 2


async def test_a_stream_sensors_mishaps_earn_no_grant(tmp_path, broker, bystander):
    """Another centre, a placeholder, a hang, a reboot, a lag, and a frozen level, in turn."""
    change = {"center_hz": {"a": 868e6}}
    started_at = 0

    def speak(asked):
        report = {"sensor": "roof", "seq": asked["slot"] - started_at, "power_db": {"a": -95.5}}
        return [report | {"time": time.time() - change.get("lag", 0)} | change]

    respond(bystander, speak)
    async with steered(tmp_path, lab(broker, mode="stream")) as node:
        await is_refused(bystander, "no_data")
        assert "at 868 MHz, but this node has it at 433.1 MHz" in notices(node)
        change = {}
        await is_granted(bystander)
        for placeholder in -128, -999:
            change = {"power_db": {"a": placeholder}}
            await is_refused(bystander, "no_data")
        change = {"seq": 3}
        await is_refused(bystander, "timeout")
        assert rejected(node, "duplicate")
        change, started_at = {}, bystander.objects("decision")[-1]["slot"] + 1
        await is_granted(bystander)
        change = {"lag": 0.2}
        await is_refused(bystander, "stale")
        await until(lambda: "'roof' has lagged by" in (node.monitor.why_unready() or ""))
        await node.ask("recalibrate")
        await is_granted(bystander)
        for _ in range(100):
            bystander.client.publish(f"{ROOT}/sense", '{"power_db": {"a": -99.5}}')
        await until(lambda: "exactly -99.5 dB" in notices(node))


async def test_a_reload_to_a_wrong_port_fails_and_the_old_connection_stays(
    tmp_path, broker, bystander
):
    respond(bystander, lambda asked: [asked | {"state": "idle"}])
    settings = lab(broker)
    async with steered(tmp_path, settings) as node:
        with pytest.raises(CradioError, match="cannot reach the MQTT broker"):
            await node.reload(settings | {"mqtt": {"port": free_port()}})
        await is_granted(bystander)
        assert bystander.texts("status") == ["online"]
        await node.reload(settings | {"mqtt": {"port": broker.port, "qos": 1}})
        await is_granted(bystander)


async def test_a_pinned_links_channel_is_announced_again(tmp_path, broker, bystander, monkeypatch):
    monkeypatch.setattr("cradio_adapters.mqtt.publisher.REPEAT_SECONDS", 0.1)
    async with steered(tmp_path, lab(broker, parts.CHANNELS)) as node:
        await node.ask("pin", channel="b", link="ab")
        await until(
            lambda: [x["channel"] for x in bystander.objects("channel/ab")[-4:]] == ["b"] * 4
        )


@pytest.mark.parametrize("mode", ["request", "stream"])
def test_check_shows_each_sensor_and_a_wrong_centre(tmp_path, broker, mode):
    source = {"kind": "simulated", "p01": [0.5] * 2, "p10": [0.5] * 2}
    elsewhere = [parts.CHANNELS[0], {"name": "b", "center": "868M"}]
    sensor = parts.tables(broker.port, source, channels=elsewhere)
    settings = lab(broker, parts.CHANNELS, mode=mode, sensors=[{"name": "roof"}, {"name": "rx"}])
    with started("sensor", tmp_path / "s.toml", sensor, "--mode", mode, "--name", "roof"):
        checked = cradio("check", write_toml(tmp_path / "lab.toml", settings), status=1)
    shown = " ".join(checked.stdout.split())
    assert "the required sensor 'rx' was not heard" in checked.stderr
    assert "sensor rx required; not heard" in shown
    assert "observations, 0 disputed" in shown
    assert "'b' at 868 MHz, but this node has it at 433.5 MHz" in shown
