import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cradio.daemon.page import frame
from cradio.daemon.page.figures import Bars
from cradio.daemon.page.waterfall import MOST_CELLS, Cell, History, Waterfall
from cradio.plugin import Decision, Missed, Observation
from tests.daemon.page.parts import Air, links, make

UNHEARD, MISSED, BUSY, IDLE = Cell


def watched(air, **options):
    waterfall = Waterfall(lambda: controller)
    controller = make(air, [waterfall], **options)
    return controller, waterfall, waterfall.history(controller)


@given(st.data())
def test_a_cell_is_idle_or_busy_only_where_that_was_heard(data):
    states = data.draw(st.lists(st.sampled_from([-1, 0, 1, 2, 127, -128]), min_size=1, max_size=9))
    chosen = data.draw(st.permutations([*range(len(states)), -1]))[: data.draw(st.integers(1, 3))]
    wide = data.draw(st.booleans())
    outcomes = [
        Observation(states[channel], np.int8(states) if wide else None)
        if channel >= 0 and states[channel] in (0, 1) and data.draw(st.booleans())
        else Missed("retuning")
        for channel in chosen
    ]
    _, waterfall, history = watched(Air(states, links=links(*"abc"[: len(chosen)])))
    waterfall.links_sensed([Decision(1, channel, 0) for channel in chosen], outcomes)
    (row,) = history.rows
    assert np.frombuffer(row.path, np.int16).tolist() == chosen
    own = dict(zip(chosen, outcomes, strict=True))
    for channel, cell in enumerate(row.cells):
        if isinstance(own.get(channel), Missed) or all(isinstance(o, Missed) for o in outcomes):
            assert cell == MISSED
        else:
            heard = wide or channel in own
            assert cell == ({0: BUSY, 1: IDLE} if heard else {}).get(states[channel], UNHEARD)


def test_late_slots_are_missed_rows_and_a_long_sleep_costs_no_more_than_the_rows_kept():
    _, waterfall, history = watched(Air([1, 0]), period=0.001)
    waterfall.skipped(Decision(15, 1, 0), 26, 0.001)
    assert [(row.slot, row.why_missed) for row in history.rows] == [
        (n, "late") for n in (20, 30, 40)
    ]
    waterfall.skipped(Decision(41, 1, 0), 10**12, 0.001)
    assert history.added == 3 + history.rows.maxlen
    assert {row.cells for row in history.rows} == {bytes([MISSED, MISSED])}


async def test_at_full_speed_rows_go_by_the_clock():
    controller, _, history = watched(Air([1, 0]), period=0)
    await controller.run(5000)
    assert 1 <= len(history.rows) < 1000
    assert history.rows[0].cells == bytes([IDLE, BUSY])


@pytest.mark.parametrize(("channels", "count"), [(1, 0), (1, 256), (4096, 0), (4096, 256)])
def test_a_frame_is_bounded_and_spans_a_viewers_wait(channels, count):
    air = Air([1] * channels, [-90] * channels, links=links(*map(str, range(count))))
    history = History(make(air, []))
    decisions = [Decision(1, 0, 0)] * (count or 1)
    for slot in range(history.rows.maxlen + 2):
        history.add(slot, decisions, [Observation(1, np.int8(air.states))] * len(decisions), air)
    packed = frame.pack_frame({}, Bars("share", np.zeros(channels, np.float32)), history.rows)
    assert len(packed) < 2.1 * MOST_CELLS
    assert len(history.rows) * history.stride * history.period >= 2.5


def test_levels_survive_packing_and_only_heard_cells_have_any():
    levels = [-100, -61.3, -20, np.nan, -np.inf, np.inf, -50]
    _, waterfall, history = watched(air := Air([1, 0, 0, 1, 1, 0, -1], levels))
    waterfall.sensed(Decision(1, 0, 0), Observation(1, np.int8(air.states)))
    packed = frame.pack_frame({"regret": np.nan}, Bars("share", np.float32(levels)), history.rows)
    assert b'"regret":null' in packed
    assert b'"low":-100.0' in packed
    assert list(packed[-7:]) == [1, 1 + round(38.7 / 80 * 254), 255, 0, 0, 0, 0]


def test_rows_outlive_a_new_controller_unless_their_meaning_changes():
    first, waterfall, history = watched(Air([1, 0]))
    assert waterfall.history(make(Air([1, 1]), [], policy="asr")) is history
    others = [
        make(Air([1, 0], names=["c1", "c0"]), []),
        make(Air([1, 0], links=links("ab")), []),
        make(Air([1, 0]), [], period=1),
    ]
    for before, after in itertools.permutations([first, *others], 2):
        assert waterfall.history(before) is not waterfall.history(after)
