import random

import pytest

from cradio.engine.sensors.fusion import MAX_NOTICES, Fusion
from cradio.engine.sensors.messages import Answer, Reading, RejectedError, Report
from cradio.engine.sensors.roster import MAX_UNLISTED
from cradio.engine.sensors.sensor import FROZEN_AFTER
from cradio.engine.sensors.settings import SensorSettings
from cradio.errors import InputError
from cradio.slot.channels import BUSY, IDLE, UNKNOWN, Channel
from cradio.slot.links import Link
from cradio.slot.messages import NO_DATA, RETUNING, SOURCE_DOWN, STALE, UNHEARD, Observation

CHANNELS = [Channel(name, 433e6 + 1e6 * n) for n, name in enumerate("abc")]
LINKS = [Link("x"), Link("y")]
SLOT = 0.1


class Bench:
    """Link x is on channel a and y on b. `got` has each one's state, or why it has none."""

    def __init__(self, links=LINKS, channels=CHANNELS, **settings):
        self.now, self.slot, self.links, self.late_busy = 100.0, 0, links, []
        settings = SensorSettings(threshold_db=-70, **settings)
        self.fusion = Fusion(settings, channels, links, slot_seconds=SLOT, run="r", now=self.now)
        self.fusion.on_busy = lambda *finding: self.late_busy.append(finding)

    def begin(self):
        self.fusion.end()
        self.slot += 1
        self.now, self.got, self.states, self.late_busy = 100 + SLOT * self.slot, {}, {}, []
        asked = [(0, 0), (1, 1)] if self.links else [(None, 0)]
        self.fusion.begin(self.now, self.slot, asked, self._settle, with_states=bool(self.links))
        return self

    def _settle(self, place, outcome):
        assert place not in self.got
        observed = isinstance(outcome, Observation)
        self.got[place] = outcome.state if observed else outcome
        if observed and self.links:
            self.states[place] = outcome.states.tolist()

    def _send(self, take, message):
        self.now += 0.001
        try:
            take(self.now, message)
        except RejectedError as rejected:
            return rejected.reason
        return None

    def answer(self, sensor, channel, state, **more):
        reading = state if isinstance(state, Reading) else Reading(state)
        answer = Answer(self.slot, channel, reading, sensor=sensor, **more)
        return self._send(self.fusion.answer, answer)

    def report(self, sensor, *states, lag=None, **more):
        readings = {n: s if isinstance(s, Reading) else Reading(s) for n, s in enumerate(states)}
        time = None if lag is None else 1.8e9 + self.now - lag
        return self._send(self.fusion.report, Report(readings, sensor, **{"time": time, **more}))

    def wait(self):
        self.now = self.fusion.deadline
        self.fusion.time_passed(self.now)

    def notices(self):
        return "\n".join(self.fusion.notices.values())

    def health(self):
        return {each.name: each for each in self.fusion.roster.health(self.now)}

    def why_down(self):
        return self.fusion.roster.why_down(self.now)


def test_an_answer_of_another_run_is_unasked():
    bench = Bench().begin()
    assert bench.answer(None, 0, IDLE, run="old") == "unasked"
    assert bench.got == {}
    bench.answer(None, 0, IDLE, run="r")
    bench.answer(None, 1, IDLE)
    assert bench.got == {0: IDLE, 1: IDLE}


@pytest.mark.parametrize("names", [("roof", "lab"), (None, None)])
def test_an_unlisted_rival_first_withdraws_a_grant_and_is_then_waited_for(names):
    bench = Bench().begin()
    bench.answer(names[0], 0, IDLE)
    assert bench.answer(names[1], 0, BUSY) is None
    assert (bench.got, bench.late_busy) == ({0: IDLE}, [(0, None)])
    assert "list them in [[source.sensors]]" in bench.notices()
    for second in BUSY, IDLE:
        bench.begin().answer(names[0], 0, IDLE)
        bench.wait()
        assert bench.got == {}
        bench.answer(names[1], 0, second)
        assert bench.got == {0: second}
    assert [(each.observations, each.disagreements) for each in bench.health().values()] == [
        (3, 2)
    ] * 2
    bench.begin().answer(names[0], 0, IDLE)
    bench.wait()  # the rival has died, which costs half a slot once
    assert bench.got == {0: IDLE}
    bench.begin().answer(names[0], 0, IDLE)
    assert bench.got == {0: IDLE}


def test_a_busy_beside_a_rejected_answer_still_withdraws():
    bench = Bench().begin()
    for channel in 0, 1:
        bench.answer(None, channel, IDLE)
    assert bench.answer(None, 0, IDLE, others={1: Reading(BUSY)}) == "duplicate"
    assert bench.late_busy == [(1, None)]


def test_a_busy_that_arrives_in_the_slot_stands_though_it_seems_older():
    bench = Bench(mode="stream").begin()
    bench.report("roof", IDLE, lag=0)
    bench.begin().report("roof", BUSY, lag=0.02)
    bench.report("roof", IDLE, lag=0)
    assert bench.got == {0: BUSY}


def test_a_repeated_answer_is_no_rival():
    bench = Bench().begin()
    assert [bench.answer(None, 0, IDLE) for _ in range(2)] == [None, "duplicate"]
    bench.begin().answer(None, 0, IDLE)
    assert (bench.got, bench.notices()) == ({0: IDLE}, "")


def test_a_required_sensor_is_waited_for_and_named_when_silent():
    bench = Bench(sensors=[{"name": "roof"}, {"name": "rx", "links": ["x"]}])
    for _ in range(15):
        bench.begin()
        for channel in 0, 1:
            bench.answer("roof", channel, IDLE)
        bench.fusion.time_passed(bench.now + 0.9 * SLOT)
        assert bench.got == {1: IDLE}
        bench.fusion.end()
        assert bench.got[0] == UNHEARD  # which sets the channel aside for no other link
    assert "'rx' has sent nothing" in bench.why_down()
    assert [each.up for each in bench.health().values()] == [True, False]
    bench.begin().answer("roof", 0, IDLE)
    bench.answer("rx", 0, None, missed=RETUNING)
    assert (bench.got, bench.why_down()) == ({0: RETUNING}, None)


def test_a_sensor_at_a_receiver_speaks_for_its_link_alone():
    bench = Bench(sensors=[{"name": "roof"}, {"name": "rx", "links": ["x"]}]).begin()
    everything = dict.fromkeys(range(3), Reading(IDLE))
    bench.answer("rx", 1, BUSY)
    bench.answer("rx", 0, IDLE)
    bench.answer("roof", 1, IDLE, others=everything)
    bench.answer("roof", 0, BUSY)
    assert bench.got == {0: BUSY, 1: IDLE}
    assert bench.states == {0: [BUSY, BUSY, UNKNOWN], 1: [IDLE, IDLE, IDLE]}
    bench.late_busy.clear()
    assert bench.answer("rx", 2, BUSY) == "unasked"
    assert bench.late_busy == [(2, {0})]


def test_an_unlisted_sensor_can_refuse_but_not_earn_a_grant():
    bench = Bench(sensors=[{"name": "roof", "channels": ["a"], "required": False}]).begin()
    assert bench.got == {1: NO_DATA}
    bench.answer("other", 0, IDLE)
    assert 0 not in bench.got
    bench.begin().answer("other", 0, BUSY)
    assert bench.got[0] == BUSY
    assert "'other' is not listed" in bench.notices()
    assert "no listed sensor covers channel 'b' and 1 more" in bench.notices()


@pytest.mark.parametrize("scope", [{"channels": ["z"]}, {"links": ["z"]}])
def test_a_listed_sensor_must_name_known_channels_and_links(scope):
    with pytest.raises(InputError, match=r"'roof': unknown (channel|link) 'z'"):
        Bench(sensors=[{"name": "roof", **scope}])


def test_the_source_is_down_only_when_no_sensor_is_left():
    bench = Bench().begin()
    bench.answer("roof", 0, None, missed=SOURCE_DOWN)
    assert "radio is down" in bench.why_down()
    bench.answer("lab", 1, IDLE)
    assert bench.why_down() is None


@pytest.mark.parametrize("links", [LINKS, []])
def test_a_busy_report_stands_until_it_is_replaced_or_too_old(links):
    bench, got = Bench(links, mode="stream", max_age=0.45).begin(), []
    bench.report("lab", BUSY)
    for _ in range(6):
        bench.begin().report("roof", IDLE)
        got.append(bench.got[0])
    assert got == [BUSY] * 4 + [IDLE] * 2
    assert bench.health()["roof"].disagreements == 4


@pytest.mark.parametrize("told_by", ["form", "seq", "nothing"])
def test_unnamed_stream_sensors_that_disagree_are_told_apart_or_noticed(told_by):
    bench, got = Bench(mode="stream"), []
    for slot in range(20):
        marks = {"form": ({"form": 1}, {}), "seq": ({"seq": slot}, {"seq": 900 + slot})}
        one, other = marks.get(told_by, ({}, {}))
        bench.begin().report(None, IDLE, **one)
        got.append(bench.got[0])
        if not slot % 3:
            bench.report(None, BUSY, **other)
            if told_by == "nothing":
                bench.report(None, IDLE)
    if told_by == "nothing":
        assert "keep turning from busy to idle" in bench.notices()
    else:
        assert got[4:] == [BUSY] * 16
        assert "'(unnamed 2)' and '(unnamed)'" in bench.notices()


def test_an_unnamed_sensor_that_reboots_is_still_one_sensor():
    bench = Bench(mode="stream")
    for seq, state in (500, IDLE), (501, BUSY), (0, IDLE), (1, IDLE):
        bench.begin().report(None, state, seq=seq)
        assert bench.got == {0: state}


def test_with_links_only_this_slots_reports_earn_a_grant_or_a_move():
    bench = Bench(mode="stream").begin()
    bench.report("roof", IDLE, IDLE, IDLE, lag=0)
    bench.begin().report("roof", IDLE, IDLE, IDLE, lag=0.01)
    assert bench.got == {}
    bench.report("roof", BUSY, IDLE, lag=0)
    assert bench.states[0] == [BUSY, IDLE, UNKNOWN]
    bench.report("roof", BUSY, BUSY, lag=0)
    assert bench.late_busy == [(1, None)]


@pytest.mark.parametrize("cure", ["recalibrate", "setting"])
def test_lagging_reports_earn_no_grant_until_the_lag_is_accepted(cure):
    bench = Bench(mode="stream", accept_lag_after=3 if cure == "setting" else None)
    bench.begin().report("roof", IDLE, lag=0)
    for _ in range(29):
        assert bench.begin().report("roof", IDLE, lag=0.2) == "late"
        assert bench.got[0] == STALE
    assert "'roof' has lagged by 200 ms" in bench.why_down()
    assert bench.health()["roof"].lag_seconds == pytest.approx(0.2, abs=1e-3)
    if cure == "recalibrate":
        bench.fusion.roster.recalibrate()
    for _ in range(4):
        bench.begin().report("roof", IDLE, lag=0.2)
    assert (bench.got[0], bench.why_down()) == (IDLE, None)


@pytest.mark.parametrize("mode", ["request", "stream"])
def test_a_hold_off_hears_of_every_busy(mode):
    bench = Bench(mode=mode).begin().begin()
    bench.fusion.wants_every_busy = True
    if mode == "request":
        bench.slot = 1
        assert bench.answer("roof", 0, BUSY, others={2: Reading(BUSY)}) == "late"
    else:
        bench.report("roof", BUSY, IDLE, BUSY)
    assert sorted(bench.late_busy) == [(0, None), (2, None)]


@pytest.mark.parametrize("name", ["b", "renamed"])
def test_a_reload_forgets_no_lag_hang_or_busy(name):
    channels = [CHANNELS[0], Channel(name, CHANNELS[1].center_hz), CHANNELS[2]]
    before, after = Bench(mode="stream"), Bench(channels=channels, mode="stream")
    before.begin().report("roof", IDLE, lag=0, seq=1)
    before.report("lab", IDLE, BUSY)
    after.fusion.take_over(before.fusion, before.now)
    assert after.begin().begin().report("roof", IDLE, lag=0, seq=1) == "duplicate"
    assert after.report("roof", IDLE, lag=0.2, seq=2) == "late"
    after.report("roof", IDLE, IDLE, lag=0, seq=3)
    assert after.got[1] == BUSY


def test_a_lagging_sensors_busy_still_refuses_a_grant():
    bench = Bench(mode="stream").begin()
    bench.report("lab", IDLE, lag=0)
    bench.begin().report("lab", BUSY, lag=30)
    bench.begin().report("roof", IDLE)
    bench.wait()
    assert bench.got == {0: STALE}


def test_a_late_idle_does_not_lift_a_newer_busy():
    bench = Bench(mode="stream").begin()
    bench.report("lab", BUSY, lag=0)
    assert bench.report("lab", IDLE, lag=5) == "late"
    bench.begin().report("roof", IDLE)
    assert bench.got == {0: BUSY}


def test_a_time_in_whole_seconds_is_not_mistaken_for_lag():
    bench = Bench(mode="stream")
    for _ in range(30):
        bench.begin().report(None, IDLE, time=int(bench.now))
        assert bench.got[0] == IDLE
    assert bench.begin().report(None, IDLE, time=int(bench.now) - 3) == "late"


def test_a_channel_at_another_centre_has_no_data_and_both_frequencies_are_told():
    bench = Bench(mode="stream").begin()
    bench.report("roof", Reading(IDLE, None, 868e6), Reading(IDLE, None, 434e6 + 16))
    assert bench.got == {0: NO_DATA, 1: IDLE}
    assert "'a' at 868 MHz, but this node has it at 433 MHz" in bench.notices()


@pytest.mark.parametrize(
    ("numbers", "timed", "duplicates"),
    [
        ([5, 6, 6, 6, 7], True, [2, 3]),  # it hangs
        ([0, 0, 0, 1], False, [1, 2]),
        ([0, 1, 2, 3, 2, 2, 4], True, [4, 5]),
        ([0, 1, 2, 3, 0, 1, 2], True, []),  # it reboots
        ([0, 1, 2, 3, 0, 1, 2], False, [4]),
        ([0, 1, 2, 3, 4, 2, 3, 4], True, [5]),  # and its first reports are lost
        ([0, 1, 2, 3, 4, 2, 3, 5], False, [5, 6]),  # the network repeats two
        (["p", "q", "p"], True, [2]),
    ],
)
def test_a_repeated_seq_is_a_duplicate_but_a_reboot_is_not(numbers, timed, duplicates):
    bench = Bench(mode="stream")
    for place, seq in enumerate(numbers):
        reason = bench.begin().report("roof", IDLE, seq=seq, lag=0 if timed else None)
        assert (reason, bench.got) == (
            ("duplicate", {}) if place in duplicates else (None, {0: IDLE})
        )


@pytest.mark.parametrize(
    ("reading", "option", "outcome"),
    [
        (Reading(None, -128), None, NO_DATA),
        (Reading(IDLE, -999), None, NO_DATA),
        (Reading(BUSY, -999), None, BUSY),
        (Reading(None, -128), "none", IDLE),
        (Reading(None, -100), -100, NO_DATA),
        (Reading(None, -70.1), None, IDLE),
        (Reading(None, -69.9), None, BUSY),
    ],
)
def test_a_placeholder_is_no_reading(reading, option, outcome):
    bench = Bench(no_reading=option).begin()
    bench.answer(None, 0, reading)
    assert bench.got == {0: outcome}


def test_a_frozen_level_gets_a_notice_and_still_counts():
    bench = Bench(mode="stream")
    for count in range(FROZEN_AFTER):
        assert not bench.notices()
        bench.begin().report("roof", Reading(None, -90 - count % 2), Reading(None, -95))
    assert "exactly -95 dB on 'b'" in bench.notices()
    assert bench.got == {0: IDLE, 1: IDLE}


def test_a_flood_of_names_is_bounded():
    bench = Bench(mode="stream", sensors=[{"name": "roof"}]).begin()
    for number in range(2 * MAX_UNLISTED):
        bench.report(str(number), IDLE)
    assert len(bench.health()) == MAX_UNLISTED + 2
    assert len(bench.fusion.notices) == MAX_NOTICES


@pytest.mark.parametrize("mode", ["request", "stream"])
def test_idle_is_never_told_against_a_busy_or_without_a_required_sensor(mode):
    luck, told_idle = random.Random(mode), 0
    listed = [{"name": "roof"}, {"name": "rx", "links": ["x"]}, {"name": "z", "required": False}]
    for sensors in [], listed:
        bench = Bench(mode=mode, sensors=sensors)
        for _ in range(300):
            bench.begin()
            said = set()
            for _ in range(luck.randrange(9)):
                name = luck.choice(["roof", "rx", "z", None])
                states = luck.choices([IDLE, BUSY, None], [12, 1, 1], k=3)
                if mode == "stream":
                    bench.report(name, *states, lag=0)
                    said |= {(name, *each) for each in enumerate(states)}
                else:
                    bench.answer(name, channel := luck.randrange(2), states[0])
                    said.add((name, channel, states[0]))
            if bench.fusion.deadline:
                bench.wait()
            for link in (link for link, state in bench.got.items() if state == IDLE):
                told_idle += 1
                speakers = {"roof", "z", None, *["rx"] * (link == 0 or not sensors)}
                if any((name, link, BUSY) in said for name in speakers):
                    assert any(c == link and link in (to or [link]) for c, to in bench.late_busy)
                for name in speakers & {"roof", "rx"} if sensors else ():
                    assert (name, link, IDLE) in said
    assert told_idle > 300
