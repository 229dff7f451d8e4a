import asyncio
import csv
import itertools
from types import SimpleNamespace
from typing import ClassVar

import pytest

from cradio.daemon.decision_log import DecisionLog
from cradio.errors import CradioError, InputError
from cradio.plugin import Observation, Section, Sink, Source, Spectrum
from cradio.settings import registry
from tests.adapters.mqtt.parts import until
from tests.daemon.steering.parts import SHARES, X, Y, steered, tables

MORE = {"d": 0.2, **SHARES}


class Radio(Source):
    """Only one can be open at a time."""

    class Settings(Section):
        broken: bool = False
        seconds: float = 0

    bench: ClassVar = None

    async def open(self):
        assert self.bench.owner is None
        await asyncio.sleep(self.settings.seconds)
        if self.settings.broken or self.bench.unplugged:
            raise InputError("no such radio")
        self.bench.owner, self.bench.opened = self, self.bench.opened + 1
        return Spectrum(self.context.channels)

    async def sense(self, decision):
        assert self.bench.owner is self
        return Observation(1)

    async def close(self):
        if self.bench.owner is self:
            self.bench.owner = None


class Lamp(Sink):
    """As a plug-in of the first release: it takes the channels once, when it is made."""

    class Settings(Section):
        most: int = 9

    def __init__(self, settings, context):
        super().__init__(settings, context)
        self.names = [channel.name for channel in context.channels]

    async def open(self, spectrum):
        if len(self.names) > self.settings.most:
            raise InputError("too many channels for the lamp")
        Radio.bench.lamps.add(self)

    def decided(self, decision):
        assert self in Radio.bench.lamps
        Radio.bench.lit = self.names[decision.channel]

    async def close(self):
        Radio.bench.lamps.discard(self)


@pytest.fixture
def bench(monkeypatch):
    made = SimpleNamespace(owner=None, opened=0, unplugged=False, lamps=set(), lit=None)
    monkeypatch.setattr(Radio, "bench", made)
    for group, name, kind in (("sources", "radio", Radio), ("sinks", "lamp", Lamp)):
        point = SimpleNamespace(load=lambda kind=kind: kind)
        monkeypatch.setitem(registry.registered(group), name, point)
    yield made
    assert (made.owner, made.lamps) == (None, set())


def radio(shares=SHARES, source=(), **more):
    return tables(shares, source={"kind": "radio", **dict(source)}, **more)


@pytest.mark.parametrize("duration", ["5ms", 0])
async def test_channels_and_links_change_with_no_slot_lost_or_misnamed(tmp_path, duration):
    log = DecisionLog(tmp_path / "log.csv", append=True, links=["x"])
    async with steered(tmp_path, tables(duration=duration, links=[X]), [log]) as node:
        await node.ask("block", channel="a")
        await node.ask("pin", channel="c")
        before = await node.ask("status")
        reply = await node.reload(tables(MORE, duration, links=[Y, X]))
        after = await node.ask("status")
        await node.plays(10)
        assert "needs a restart: links" in await node.reload(tables(MORE, duration))
    assert all(each in reply for each in ("applied: channels, links", "added d", "added y"))
    assert (after["blocked"], after["pinned"]) == (["a"], {"x": "c"})
    assert after["channels"][1] == before["channels"][0]
    assert after["links"][1]["granted"] >= before["links"][0]["granted"]
    rows = list(csv.DictReader((tmp_path / "log.csv").open()))
    own = [row for row in rows if row["link"] == "x"]
    assert [int(row["slot"]) for row in own] == list(range(1, node.summary.slots + 1))
    assert {row["channel"] for row in own[before["slots"] :]} == {"c"}
    assert {row["channel"] for row in rows if row["link"] == "y"} - {""} <= {"b", "d"}
    assert node.summary.reward == sum(row["state"] == "idle" for row in rows)


async def test_no_slot_begins_while_a_grant_from_before_is_in_force(tmp_path):
    async with steered(tmp_path, tables(duration="80ms", links=[X])) as node:
        for shares in (MORE, SHARES):
            await node.reload(tables(shares, "80ms", links=[X]))
            await node.plays(1)
    began = {decisions[0].slot: decisions[0].time for decisions in node.witness.slots}
    given = [each for each in node.witness.grants if each.send and each.slot + 1 in began]
    assert given
    assert all(each.until <= began[each.slot + 1] + 1e-4 for each in given)


async def test_what_needs_a_restart_is_named_until_it_is_put_back(tmp_path):
    kept = {"checkpoint": {"path": "s.json", "interval": "1h"}}
    others = {"node": "b", "seed": 2, "policy": {"name": "ucb1"}, "metrics": {"listen": "9"}}
    others["checkpoint"] = {"path": "t.json", "interval": "10ms"}
    async with steered(tmp_path, tables(**kept)) as node:
        reply = await node.reload(tables(MORE, **others))
        assert "needs a restart: node, seed, policy, metrics.listen, checkpoint.path" in reply
        assert "with another seed or policy, move the checkpoint away" in reply
        status, saved = await node.ask("status"), (tmp_path / "s.json").read_text()
        assert (status["policy"], status["seed"], len(status["channels"])) == ("asr", 1, 4)
        await until(lambda: (tmp_path / "s.json").read_text() != saved)
        assert "needs a restart" in await node.ask("reload")
        assert "needs a restart" not in await node.reload(tables(MORE, **kept))
    assert not (tmp_path / "t.json").exists()


async def test_another_kind_of_source_holds_back_the_channels_meant_for_it(tmp_path, bench):
    async with steered(tmp_path, tables()) as node:
        reply = await node.reload(radio(MORE))
    assert reply == "nothing to apply\nneeds a restart: channels, source.kind"
    assert len(node.summary.channels) == 3


@pytest.mark.parametrize(
    ("more", "why"),
    [
        ({"slot": {"duration": "soon"}}, "not a duration"),
        ({"links": [{"name": "x", "channels": ["z"]}]}, "unknown channel 'z'"),
        ({"links": [X], "slot": {"duration": "5ms", "quiet": "1s"}}, "leaves nothing"),
        ({"source": {"kind": "radio", "broken": True}}, "no such radio"),
        ({"lamp": {"most": 3}}, "too many channels"),
    ],
)
async def test_settings_that_fail_at_any_step_change_nothing(tmp_path, bench, more, why):
    async with steered(tmp_path, radio(lamp={})) as node:
        await node.ask("pin", channel="b")
        with pytest.raises(InputError, match=f"nothing was changed: .*{why}"):
            await node.reload(radio(MORE, lamp={}) | more)
        bench.lit = None
        assert await node.plays(5) == {"b"} == {bench.lit}
        assert node.monitor.controller.sink_errors == 0
    assert [each.name for each in node.summary.channels] == [*SHARES]
    assert node.summary.missed_by_reason["error"] == 0
    assert "the last reload changed nothing" in " ".join(node.summary.notices)


async def test_parts_are_opened_again_only_where_they_must_be(tmp_path, bench):
    async with steered(tmp_path, radio(links=[X], lamp={})) as node:
        first, lamps = node.monitor.controller, set(bench.lamps)
        assert await node.reload(radio(links=[X], lamp={}, duration=0.005)) == "nothing to apply"
        assert node.monitor.controller is first
        await node.reload(radio(links=[X | {"channels": ["c"]}], lamp={}))
        assert (await node.plays(3), bench.opened, bench.lamps) == ({"c"}, 1, lamps)
        await node.reload(radio(MORE, links=[X | {"channels": ["d"]}], lamp={}))
        assert (await node.plays(3), bench.opened, bench.lit) == ({"d"}, 2, "d")
        await node.reload(radio(MORE))
        assert (bench.lamps, (await node.ask("status"))["links"]) == (set(), [])


async def test_slots_are_missed_not_stalled_while_a_slow_radio_opens(tmp_path, bench):
    async with steered(tmp_path, radio(links=[X])) as node:
        reloading = asyncio.create_task(node.reload(radio(MORE, {"seconds": 0.6}, links=[X])))
        await until(lambda: node.witness.grants[-1].why == "source_down")
        assert node.monitor.why_unready() == "the source is down"
        await reloading
        await until(lambda: node.witness.grants[-1].send)
    numbers = [decisions[0].slot for decisions in node.witness.slots]
    assert all(first < second for first, second in itertools.pairwise(numbers))


async def test_a_radio_that_is_gone_either_way_is_tried_until_it_is_back(tmp_path, bench):
    async with steered(tmp_path, radio(links=[X])) as node:
        bench.unplugged = True
        with pytest.raises(CradioError, match="being tried again"):
            await node.reload(radio(MORE, links=[X]))
        await node.ask("block", channel="a")
        await until(lambda: node.witness.grants[-1].why == "source_down")
        bench.unplugged = False
        await until(lambda: node.witness.grants[-1].send)
    assert (len(node.summary.channels), node.summary.blocked) == (3, ["a"])


async def test_a_stop_in_the_middle_of_a_reload_leaves_a_sound_checkpoint(tmp_path, bench):
    kept = {"checkpoint": {"path": "s.json"}}
    async with steered(tmp_path, radio(**kept)) as node:
        reloading = asyncio.create_task(node.reload(radio(MORE, {"seconds": 100}, **kept)))
        await until(lambda: bench.owner is None)
    with pytest.raises(CradioError, match="stopping"):
        await reloading
    async with steered(tmp_path, radio(**kept)) as again:
        assert again.witness.slots[0][0].slot > node.summary.slots > 0


async def test_a_simulation_that_is_refused_goes_on_along_its_path(tmp_path):
    async with steered(tmp_path, tables(links=[X])) as node:
        source = node.monitor.controller.source
        with pytest.raises(InputError, match="unknown channel"):
            await node.reload(tables(MORE, links=[X | {"channels": ["z"]}]))
        await node.plays(3)
        assert node.monitor.controller.source is source
