import csv
import os
import resource
import subprocess
from subprocess import DEVNULL

import pytest

from cradio.daemon.decision_log import HEADER, MAX_QUEUED, DecisionLog
from cradio.plugin import NO_DATA, Channel, Decision, InputError, Observation, Spectrum
from tests.daemon.parts import spectrum, write_settings
from tests.support import CRADIO, ROOT, cradio_json, program, running, wait_for

ROW = "1,5.000000,c0,idle,1,init\n"


async def write_one_row(path, append=True):
    log = DecisionLog(path, append=append)
    await log.open(spectrum())
    log.sensed(Decision(1, 0, 5.0, "init"), Observation(1))
    await log.close()
    return log.notices


async def test_rows_of_every_kind_with_names_kept_as_text(tmp_path):
    log = DecisionLog(tmp_path / "log.csv", append=True)
    await log.open(Spectrum((Channel("=1+1"), Channel('a,"b"')), rewards=(0.1, 1.0)))
    log.sensed(Decision(1, 0, 5.0, "init"), Observation(0))
    log.sensed(Decision(2, 1, 5.5, "init"), NO_DATA)
    log.skipped(Decision(3, 1, 6.0, "sb1"), 2, 0.5)
    await log.close()
    assert list(csv.reader((tmp_path / "log.csv").read_text().splitlines())) == [
        ["slot", "time", "channel", "state", "reward", "phase"],
        ["1", "5.000000", "'=1+1", "busy", "0.1", "init"],
        ["2", "5.500000", 'a,"b"', "missed", "", "init"],
        ["3", "6.000000", 'a,"b"', "missed", "", "sb1"],
        ["4", "6.500000", 'a,"b"', "missed", "", "sb1"],
    ]


@pytest.mark.parametrize(
    ("before", "kept", "noticed"),
    [
        ("", f"{HEADER}\n", False),
        ("slot,ti", f"{HEADER}\n", False),
        (HEADER, f"{HEADER}\n", False),
        (f"{HEADER}\n{ROW}", f"{HEADER}\n{ROW}", False),
        (f"{HEADER}\n{ROW[:-1]}", f"{HEADER}\n{ROW}", False),
        (f"{HEADER}\n{ROW}2,5.01", f"{HEADER}\n{ROW}", True),
        (f"\ufeff{HEADER}\r\n", f"\ufeff{HEADER}\r\n", False),
    ],
)
async def test_appending_starts_on_a_whole_line(tmp_path, before, kept, noticed):
    path = tmp_path / "log.csv"
    path.write_bytes(before.encode())
    assert bool(await write_one_row(path)) == noticed
    assert path.read_bytes().decode() == kept + ROW


@pytest.mark.parametrize("append", [True, False])
async def test_another_kind_of_file_is_left_alone(tmp_path, append):
    path = tmp_path / "trace.csv"
    path.write_text("a,b\n1,0\n")
    with pytest.raises(InputError, match="left as it is"):
        await write_one_row(path, append)
    assert path.read_text() == "a,b\n1,0\n"


async def test_two_daemons_cannot_share_a_log(tmp_path):
    first = DecisionLog(tmp_path / "log.csv", append=True)
    await first.open(spectrum())
    with pytest.raises(InputError, match="another cradio"):
        await write_one_row(tmp_path / "log.csv", append=False)
    await first.close()


async def test_a_stuck_writer_costs_rows_that_are_counted_and_no_slot(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    never_read = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    log = DecisionLog(tmp_path / "pipe", append=True)
    await log.open(spectrum())
    for slot in range(2 * MAX_QUEUED):
        log.sensed(Decision(slot, 0, 5.0), Observation(1))
    await log.catch_up()
    await log.close()
    os.close(never_read)
    assert log.stats()[0].value > MAX_QUEUED / 2
    assert "could not be written" in log.notices[0]


def test_a_full_disk_leaves_whole_rows_and_a_count_of_the_others(tmp_path):
    path = tmp_path / "log.csv"
    summary = cradio_json(
        *("run", write_settings(tmp_path), "--slots", 20_000, "--decisions", path),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000)),
    )
    rows = list(csv.reader(path.read_text().splitlines()))[1:]
    assert {len(row) for row in rows} == {6}
    assert summary["notices"] == [f"{20_000 - len(rows)} rows could not be written to {path}"]


def test_logrotate_loses_no_row(tmp_path):
    logrotate, path = program("logrotate"), tmp_path / "decisions.csv"
    rules = (ROOT / "deploy/logrotate/cradio").read_text()
    (tmp_path / "rules").write_text(rules.replace("/var/log/cradio*", str(tmp_path)))
    settings = write_settings(tmp_path, '[decisions]\npath = "decisions.csv"', duration="1ms")
    with running(CRADIO, "run", settings, stdout=DEVNULL, stderr=DEVNULL) as daemon:
        wait_for(lambda: path.exists() and path.stat().st_size)
        subprocess.run([logrotate, "-f", "-s", tmp_path / "status", tmp_path / "rules"], check=True)
        wait_for(lambda: path.exists() and path.stat().st_size)
        daemon.terminate()
        daemon.wait()
    files = [tmp_path / "decisions.csv.1", path]
    slots = [int(row["slot"]) for f in files for row in csv.DictReader(f.read_text().splitlines())]
    assert slots == list(range(1, len(slots) + 1))
