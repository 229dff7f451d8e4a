import time

import pytest
from structlog.testing import capture_logs

from cradio.errors import CradioError, InputError
from cradio.storage.checkpoint import CheckpointFile
from cradio_adapters.simulated import SimulatedSource
from tests.adapters.mqtt.parts import until
from tests.daemon.steering.parts import SHARES, X, Y, steered, tables


async def test_a_block_returns_only_once_the_grant_on_its_channel_has_ended(tmp_path):
    async with steered(tmp_path, tables(duration="150ms", links=[X])) as node:
        grants = node.witness.grants
        await until(lambda: grants[-1].send and grants[-1].until > time.time() + 0.05)
        channel = grants[-1].channel
        await node.ask("block", channel=node.witness.names[channel])
        returned = time.time()
        await node.plays(1)
    assert max(each.until for each in grants if each.send and each.channel == channel) <= returned


async def test_a_name_is_found_however_its_accent_is_encoded(tmp_path):
    settings = tables({"a": 0.9, "u\u0308": 0.5}, links=[{"name": "\u00e9"}])
    async with steered(tmp_path, settings) as node:
        await node.ask("pin", channel="\u00fc", link="e\u0301")
    assert node.summary.pinned == {"\u00e9": "u\u0308"}


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("cradio.daemon.node._SLOT_END_SECONDS", 0.05)


async def test_a_grant_too_long_to_wait_for_is_withdrawn_and_the_reply_says_so(tmp_path, impatient):
    async with steered(tmp_path, tables(duration="1h", links=[X])) as node:
        assert "were withdrawn" in await node.ask("block", channel="a")
        assert "were withdrawn" in await node.reload(tables(links=[X]))
        assert node.monitor.why_unhealthy() is None
    given, *withdrawn = node.witness.grants
    assert (given.channel, given.send) == (0, True)
    assert {each[:4] for each in withdrawn} == {(1, 0, 0, False)}
    assert node.summary.slots == 1  # none begins while that grant may be in use


async def test_a_long_slot_without_a_grant_is_cut_short(tmp_path, impatient):
    async with steered(tmp_path, tables(duration="1h")) as node:
        await node.ask("block", channel="a")
        await until(lambda: node.witness.used == ["a", "b"])


async def test_orders_show_in_status_metrics_and_logs_and_a_timed_block_ends(tmp_path):
    with capture_logs() as logged:
        async with steered(tmp_path, tables(links=[X, Y])) as node:
            await node.ask("block", channel="a", seconds=3600)
            await node.ask("pin", channel="c", link="y")
            status = await node.ask("status")
            metrics = b"".join(node.monitor._scrape().chunks()).decode()
            assert await node.plays(5) == {"b", "c"}
            assert "y is silent while pinned" in await node.ask("block", channel="c")
            assert "every channel is blocked" in await node.ask("block", channel="b")
            assert await node.plays(5) == set()
            assert "every channel is blocked" in " ".join((await node.ask("status"))["notices"])
            await node.ask("unpin")
            await node.ask("unblock", channel="c")
            await node.ask("block", channel="a", seconds=0.05)
            await until(lambda: "a" in node.witness.used)
    assert (status["blocked"], status["pinned"]) == (["a"], {"y": "c"})
    assert status["blocked_until"]["a"] == pytest.approx(time.time() + 3600, abs=100)
    assert 'cradio_channel_blocked{channel="a"} 1' in metrics
    assert 'cradio_channel_blocked{channel="b"} 0' in metrics
    assert 'cradio_link_pinned{channel="c",link="y"} 1' in metrics
    assert (node.summary.blocked, node.summary.pinned) == (["b"], {})
    assert {each["event"] for each in logged} >= {
        *("a channel is blocked", "a channel is unblocked", "a block has ended"),
        *("a link is pinned", "a link is unpinned", "blocks keep the node off the air"),
    }


async def test_a_bad_request_says_why_and_changes_nothing(tmp_path):
    async with steered(tmp_path, tables(links=[X, Y])) as node:
        await node.ask("block", channel="a")
        for command, arguments, why in [
            ("block", {"channel": "B"}, "did you mean 'b'"),
            ("block", {"channel": "b", "seconds": -1}, "greater than 0"),
            ("block", {"channel": "b", "seconds": 1e300}, "less than"),
            ("block", {"channel": "b", "link": "x"}, "takes no link"),
            ("pin", {"channel": "a", "link": "x"}, "is blocked"),
            ("pin", {"channel": "b"}, "name one"),
            ("unpin", {"link": "z"}, "unknown link"),
            ("recalibrate", {}, "no noise floor"),
            ("explode", {}, "should be 'status'"),
        ]:
            with pytest.raises(InputError, match=why):
                await node.ask(command, **arguments)
    assert (node.summary.blocked, node.summary.pinned) == (["a"], {})


async def test_recalibrate_reaches_the_source(tmp_path, monkeypatch):
    asked = []

    def recalibrate(self):
        asked.append(self)
        return True

    monkeypatch.setattr(SimulatedSource, "recalibrate", recalibrate)
    async with steered(tmp_path, tables()) as node:
        assert "noise floor and its lag anew" in await node.ask("recalibrate")
        assert asked == [node.monitor.controller.source]


async def test_an_order_that_cannot_be_saved_holds_and_says_so(tmp_path, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    async with steered(tmp_path, tables()) as node:
        with monkeypatch.context() as patch:
            patch.setattr(CheckpointFile, "write", full)
            with pytest.raises(CradioError, match="a crash would undo it"):
                await node.ask("block", channel="a")
        assert "a" not in await node.plays(5)
    async with steered(tmp_path, tables()) as node:  # the exit has tried again
        assert (await node.ask("status"))["blocked"] == ["a"]


async def test_orders_move_into_a_checkpoint_that_is_added(tmp_path):
    async with steered(tmp_path, tables()) as node:
        await node.ask("block", channel="a")
        await node.ask("pin", channel="c")
    reordered = dict(reversed(SHARES.items()))
    for _ in range(2):
        async with steered(tmp_path, tables(reordered, checkpoint={"path": "s.json"})) as node:
            await until(lambda: not (tmp_path / "cradio.sock.orders").exists())
        assert (node.summary.blocked, set(node.witness.used)) == (["a"], {"c"})
