import pytest
from hypothesis import given
from hypothesis import strategies as st

from cradio import policies
from cradio.daemon import config
from cradio.engine.setup import Rule
from cradio.plugin import Ack, AckError, Channel, InputError, Link
from tests.engine.parts import EPOCH, SLOT, Bench, airtime

TENTH = Rule(duty_cycle=0.1, window=10)


def test_a_neighbour_that_is_on_and_off_within_the_hold_off_is_never_granted_over():
    bench = Bench(1, rules=(Rule(hold_off=0.05),))
    grants = [bench.slot(slot // 3 % 2)[0] for slot in range(57)]
    assert {each.why for each in grants} == {"busy", "hold_off"}
    assert [each.send for each in bench.slots(6, 1)] == [False] * 4 + [True] * 2


@pytest.mark.parametrize("policy", sorted(set(policies.names()) - {"oracle"}))
def test_a_link_leaves_a_channel_in_hold_off_after_one_slot(policy):
    bench = Bench(2, policy=policy, rules=(Rule(hold_off=1),))
    grants = bench.slots(300, 1, 1) + [bench.slot(slot % 3 and 1, 1)[0] for slot in range(300)]
    assert sum(not each.send for each in grants) <= 1


@given(st.floats(0.01, 0.9), st.floats(0.05, 2), st.lists(st.booleans(), min_size=1, max_size=30))
def test_no_window_holds_more_than_the_duty_cycle(share, window, pattern):
    bench = Bench(1, rules=(Rule(duty_cycle=share, window=window),))
    grants = [bench.slot(int(pattern[slot % len(pattern)]))[0] for slot in range(400)]
    spans = [(n * SLOT, n * SLOT + each.seconds) for n, each in enumerate(grants) if each.send]
    for first, _ in spans:
        used = sum(max(min(end, first + window) - max(start, first), 0) for start, end in spans)
        assert used <= share * window + 1e-9


def test_a_link_gets_nearly_all_of_its_duty_cycle_and_then_another_channel():
    alone = Bench(1, rules=(TENTH,)).slots(5000, 1)
    assert airtime(alone) == pytest.approx(5, abs=0.02)
    assert {each.why for each in alone} == {"", "duty_cycle"}
    rule = Rule(("a",), duty_cycle=0.1, window=10)
    grants = Bench(2, policy="fixed", rules=(rule,)).slots(500, 1, 1)
    assert [each.channel for each in grants if each.send] == [0] * 100 + [1] * 400


def test_acknowledged_airtime_replaces_the_time_granted():
    bench, sent = Bench(1, rules=(TENTH,)), 0
    for _ in range(900):
        if (grant := bench.slot(1)[0]).send:
            bench.engine.acknowledge(0, Ack(grant.slot, 1, 1, None, 0.002))
            sent += 1
    assert sent == 500
    with pytest.raises(AckError, match="cannot transmit"):
        bench.engine.acknowledge(0, Ack(1, 1, 1, None, -1.0))


def test_a_repeated_acknowledgement_earns_no_airtime():
    bench = Bench(1, rules=(TENTH,))
    (grant,) = bench.slot(1)
    bench.engine.acknowledge(0, Ack(grant.slot, 1, 1, None, 0.5))
    bench.engine.acknowledge(0, Ack(grant.slot, 0, 0, None, 0.0))
    assert bench.engine.rules.status(bench.now)[0].airtime_left == {"x": pytest.approx(0.5)}


def test_no_grant_lasts_past_the_permit_even_if_the_clock_is_set_back():
    bench = Bench(1, rules=(Rule(until=EPOCH + 0.025),))
    grants = bench.slots(2, 1)
    bench.offset -= 3600
    grants += bench.slots(2, 1)
    assert [each.seconds for each in grants] == pytest.approx([0.01, 0.01, 0.005, 0], abs=1e-6)
    assert grants[-1].why == "expired"


def test_a_step_of_the_clock_ends_no_block_hold_off_or_window():
    bench = Bench(3, rules=(Rule(("a",), duty_cycle=0.01, window=10), Rule(("b",), hold_off=10)))
    bench.engine.overrides.block(2, 10, bench.now)
    bench.slots(20, 1, 0, 1)
    bench.offset += 86400
    assert not airtime(bench.slots(20, 1, 1, 1))


@pytest.mark.parametrize(
    ("links", "rule", "left"),
    [
        (["x"], TENTH, 0.4),
        (["renamed"], TENTH, 0.4),
        (["x"], Rule(("b", "a"), duty_cycle=0.2, window=5), 0.4),
        (["x"], Rule(duty_cycle=0.05, window=10), 0),
    ],
)
def test_an_account_survives_a_restart_with_other_settings(links, rule, left):
    before = Bench(2, rules=(TENTH, Rule(duty_cycle=0.5, window=100)))
    before.slots(60, 1, 1)
    after = Bench(2, map(Link, links), rules=(rule,)).resume(before.stored(), before.steady + 1)
    assert airtime(after.slots(200, 1, 1)) == pytest.approx(left)


def test_a_hold_off_follows_its_frequencies_to_a_renamed_channel():
    rules = (Rule(hold_off=1),)
    before = Bench([Channel("a", 1e8, 2e5)], rules=rules)
    before.slot(0)
    after = Bench([Channel("z", 1.001e8, 2e5)], rules=rules).resume(before.stored(), before.steady)
    assert after.slot(1)[0].why == "hold_off"


def test_after_a_crash_the_unrecorded_time_counts_as_used_and_busy():
    rules = (Rule(duty_cycle=0.1, window=100), Rule(hold_off=3))
    stored = (before := Bench(1, rules=rules)).stored(crash=True)
    soon, late = (Bench(1, rules=rules).resume(stored, before.steady + each) for each in (2, 60))
    assert soon.slot(1)[0].why == "held"
    assert soon.slots(2, 1)[-1].why == "hold_off"
    assert soon.engine.rules.status(soon.now)[0].airtime_left["x"] == pytest.approx(8, abs=0.02)
    assert airtime(late.slots(1300, 1)) == pytest.approx(5, abs=0.02)


def test_no_grant_outlasts_the_record_on_disk():
    bench = Bench(1, rules=(Rule(hold_off=1),))
    bench.stored(crash=True)
    grants = bench.slots(600, 1)
    assert airtime(grants) == pytest.approx(5, abs=0.02)
    assert grants[-1].why == "held"


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"duty_cycle": 10}, "not a share"),
        ({"duty_cycle": 1}, "could mean 1% or 100%"),
        ({"duty_cycle": "0%"}, "not a share"),
        ({"window": "1h"}, "add duty_cycle"),
        ({"channels": ["a"]}, "limits nothing"),
        ({"until": "2027-01-15T18:00:00"}, "with a zone"),
        ({"until": "2027-01-15"}, "with a zone"),
    ],
)
def test_a_rule_that_could_be_misread_is_refused(rule, message):
    with pytest.raises(InputError, match=rf"rules\[1\].*{message}"):
        config.build({"rules": [rule]})


def test_rules_are_read_as_people_write_them():
    written = {"duty_cycle": "0.1 %", "hold_off": "500ms", "until": "2027-01-15T19:00:00+01:00"}
    assert config.build({"rules": [written]}).rules == (Rule((), 0.5, 0.001, 3600, 1800036000),)
    with pytest.raises(InputError, match="rule 1: unknown channel 'z'"):
        Bench(rules=(Rule(("z",), hold_off=1),))
