import asyncio
import json
import os
import random
import resource
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from subprocess import DEVNULL, PIPE

import numpy as np
import pytest

from cradio import policies
from cradio.daemon import config
from cradio.daemon import run as daemon
from cradio.errors import InputError
from cradio.storage.checkpoint import Checkpoint, CheckpointFile
from tests.daemon.parts import Recorder, write_settings
from tests.support import CRADIO, cradio, cradio_json, free_port, running, scrape, wait_for

KEPT = '[checkpoint]\npath = "state.json"\ninterval = "1ms"'


def play(path, slots, policy="asr", **tables):
    """The decisions and the summary of a run that keeps its checkpoint at `path`, if any."""
    tables = {"seed": 3, "slot": {"duration": 0}, "metrics": {"listen": "off"}, **tables}
    if path:
        tables["checkpoint"] = {"path": path}
    recorder = Recorder()
    summary = asyncio.run(
        daemon.run(config.build(tables, policy=policy), slots=slots, sinks=[recorder])
    ).as_json()
    del summary["notices"]
    return [(each.slot, each.channel, each.phase) for each, _ in recorder.played], summary


@pytest.mark.parametrize("policy", policies.names())
@pytest.mark.parametrize("switch_cost", [0, 3])
def test_a_resumed_run_decides_and_scores_as_an_unbroken_one(tmp_path, policy, switch_cost):
    slot = {"duration": 0, "switch_cost": switch_cost}
    parts = [play(tmp_path / "s.json", slots, policy, slot=slot) for slots in (3, 58, 1500, 1439)]
    decisions, summary = play(None, 3000, policy, slot=slot)
    assert [each for part, _ in parts for each in part] == decisions
    assert parts[-1][1] == summary


def test_a_simulation_resumes_far_into_its_path(tmp_path):
    play(tmp_path / "s.json", 70_000)
    assert play(tmp_path / "s.json", 100)[1] == play(None, 70_100)[1]


@pytest.mark.parametrize("loop", [False, True])
def test_a_replay_resumes_at_its_row(tmp_path, loop):
    rows = np.random.default_rng(0).random((500, 3)) < [0.3, 0.6, 0.5]
    np.savetxt(tmp_path / "trace.csv", rows, "%d", ",", header="a,b,c", comments="")
    source = {"kind": "replay", "path": tmp_path / "trace.csv", "loop": loop}
    parts = [play(tmp_path / "s.json", slots, source=source) for slots in (123, 600, 500)]
    decisions, summary = play(None, 1223, source=source)
    assert len(decisions) == (1223 if loop else 500)
    assert [each for part, _ in parts for each in part] == decisions
    assert parts[-1][1] == summary


def test_a_drawn_seed_is_kept(tmp_path):
    seed = play(tmp_path / "s.json", 100, seed=None)[1]["seed"]
    assert play(tmp_path / "s.json", 100, seed=None)[1] == play(None, 200, seed=seed)[1]


@pytest.mark.parametrize(
    ("edit", "tables", "message"),
    [
        (lambda text: text[: len(text) // 2], {}, "is damaged.*restore a copy"),
        (lambda text: "", {}, "is damaged"),
        (lambda text: "[" * 100_000, {}, "is damaged"),
        (lambda text: text.replace('"slots": 50', '"slots": 51'), {}, "checksum"),
        (lambda text: text.replace('"version": 2', '"version": 3'), {}, "newer.*upgrade cradio"),
        (lambda text: '{"my": "notes"}', {}, "not a cradio checkpoint"),
        (str, {"policy": "ucb1"}, 'policy: "asr" there, "ucb1" now'),
        (str, {"policy": "asr:L=9"}, "policy"),
        (str, {"seed": 4}, "seed: 3 there, 4 now"),
        (str, {"source": {"kind": "simulated", "scenario": "close"}}, "does not match"),
        (str, {"channels": [{"name": name} for name in "abcde"]}, "shares none of its channels"),
    ],
)
def test_an_unfit_checkpoint_is_refused_and_left_as_it_is(tmp_path, edit, tables, message):
    path = tmp_path / "s.json"
    play(path, 50)
    path.write_text(before := edit(path.read_text()))
    with pytest.raises(InputError, match=message) as caught:
        play(path, 50, **tables)
    assert "move it away" in str(caught.value)
    assert path.read_text() == before


def test_a_checkpoint_that_an_editor_saved_again_still_loads(tmp_path):
    path = tmp_path / "s.json"
    play(path, 50)
    path.write_text(json.dumps(json.loads(path.read_text()), indent=2, sort_keys=True), "utf-16")
    assert play(path, 1)[1]["slots"] == 51


def test_two_daemons_cannot_share_a_checkpoint_under_any_name(tmp_path):
    (tmp_path / "state.json").symlink_to(tmp_path / "real.json")
    with CheckpointFile(tmp_path / "real.json"):
        assert "in use" in cradio("run", write_settings(tmp_path, KEPT), status=2).stderr


@pytest.mark.parametrize("writes", [0, 2])
def test_deleting_the_lock_file_lets_no_second_daemon_in(tmp_path, writes):
    play(path := tmp_path / "s.json", 5)
    with CheckpointFile(path) as first:
        for _ in range(writes):
            first.write(first.read())
        (tmp_path / "s.json.lock").unlink()
        with pytest.raises(InputError, match="in use by another"):
            play(path, 5)
        first.write(first.read())
    assert play(path, 5)[1]["slots"] == 10


def test_a_daemon_whose_files_were_all_deleted_does_not_write_over_its_successor(tmp_path):
    path = tmp_path / "s.json"
    with CheckpointFile(path) as first:
        first.write(Checkpoint({}, {"of": "first"}))
        for each in tmp_path.iterdir():
            each.unlink()
        with CheckpointFile(path) as second:
            second.write(Checkpoint({}, {"of": "second"}))
            with pytest.raises(InputError, match="in use by another"):
                first.write(Checkpoint({}, {"of": "first"}))
            assert second.read().state == {"of": "second"}


def kill_repeatedly(folder, seed, times):
    folder.mkdir()
    settings, file = write_settings(folder, KEPT), CheckpointFile(folder / "state.json")
    moments, slots = random.Random(seed), 0

    def saved_slots():
        saved = file.read()
        return saved.state["scoreboard"]["slots"] if saved else 0

    for _ in range(times):
        with running(CRADIO, "run", settings, stdout=DEVNULL, stderr=DEVNULL) as process:
            wait_for(lambda before=slots: saved_slots() > before)
            time.sleep(moments.uniform(0, 0.03))
            process.kill()
            assert process.wait() == -signal.SIGKILL
        assert saved_slots() > slots
        slots = saved_slots()
    assert cradio_json("run", settings, "--slots", 1)["slots"] == slots + 1


def test_the_checkpoint_loads_after_each_of_50_sigkills(tmp_path):
    with ThreadPoolExecutor() as pool:
        for done in [pool.submit(kill_repeatedly, tmp_path / f"{n}", n, 25) for n in range(2)]:
            done.result()


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_full_disk_raises_a_metric_and_a_log_line_while_the_slots_go_on(tmp_path):
    port = free_port()
    settings = write_settings(tmp_path, KEPT, duration="2ms", listen=port)
    with running(CRADIO, "run", settings, stdout=DEVNULL, stderr=PIPE, text=True) as process:
        wait_for((tmp_path / "state.json").exists)
        room = resource.prlimit(process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (100, room[1]))
        wait_for(lambda: scrape(port)["cradio_checkpoint_ok"] == 0)
        slots = scrape(port)["cradio_slots_total"]
        wait_for(lambda: scrape(port)["cradio_slots_total"] > slots + 20)
        assert CheckpointFile(tmp_path / "state.json").read().state["scoreboard"]["slots"] <= slots
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, room)
        wait_for(lambda: scrape(port)["cradio_checkpoint_ok"] == 1)
        assert scrape(port)["cradio_checkpoint_failures_total"] > 0
        os.kill(process.pid, signal.SIGTERM)
        assert "cannot write the checkpoint" in process.stderr.read()
