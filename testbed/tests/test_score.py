import numpy as np
import pytest

from testbed import recording, report, scene
from testbed.plan import Plan
from testbed.scene import Burst, Scene
from testbed.score import Run, best_fixed, bound, on_air


def run(seed, bursts, delivered, name="easy"):
    """Both links send these bursts, and each delivers so many. cradio counts only one link's."""
    links = [{"delivered": delivered, "granted": 110}, {"delivered": 0, "granted": 55}]
    summary = {"links": links, "missed": 0, "notices": []}
    plan = Plan(seed, 100, 0.04, False, 0, "", {}, name)
    return Run("ours", plan, summary, [bursts, bursts], [[1.0] * delivered] * 2, 0)


def test_a_longer_scene_has_the_same_beginning_and_the_jammer_is_always_on_one_channel():
    short, long = Scene(3, 100), Scene(3, 500)
    assert (on_air(short.incumbents, 100) == on_air(long.incumbents, 100)).all()
    assert (on_air(short.incumbents, 100) != on_air(Scene(4, 100).incumbents, 100)).any()
    assert (on_air(long.jammer, 500).sum(axis=0) == 1).all()


def test_the_hidden_interferers_channel_goes_to_the_link_that_does_not_hear_it():
    assert best_fixed(Scene(3, 20_000)) == (5, scene.HIDDEN_CHANNEL)


def test_airtime_is_stepped_on_where_a_packet_and_an_incumbent_share_time_and_channel():
    incumbents = Scene(3, 100).incumbents
    start, end, channel = max(incumbents, key=lambda each: each.end - each.start)
    half = Burst(start, (start + end) / 2, channel)

    figures = run(3, [half], 1).figures()

    airtime = sum(each.end - each.start for each in incumbents)
    assert figures["stepped_on"] == pytest.approx((end - start) / 2 / airtime, rel=0.01)
    assert (figures["sent"], figures["delivered"], figures["delivered_by_cradio"]) == (2, 2, 1)
    assert figures["goodput_bps"] == 2 * 16 * 8 / 4
    assert figures["granted_share"] == 0.75


def test_the_hard_scene_is_mostly_busy_and_its_gaps_are_short():
    grid = on_air(Scene(3, 5000, "hard").emitters["incumbents"], 5000)
    grid = grid[grid.any(axis=1)]
    gaps = np.count_nonzero(grid[:, :-1] & ~grid[:, 1:])
    assert grid.mean() == pytest.approx(0.8, abs=0.02)
    assert np.count_nonzero(~grid) / gaps / 100 == pytest.approx(3, rel=0.1)


def test_harm_to_the_radar_and_the_narrow_incumbent_is_counted_apart():
    channel = Scene(3, 100, "hard").emitters["radar"][0].channel
    figures = run(3, [Burst(0, 100, channel)], 1, "hard").figures()
    assert (figures["stepped_on_radar"], figures["stepped_on_narrow"]) == (1, 0)


def test_the_bound_counts_an_idle_channel_for_one_link_only():
    assert bound(Scene(1, 400, recording=["1100", "1000", "1000"])) == pytest.approx(3 / 8)


def test_slot_n_senses_row_n_of_a_recording_which_repeats_when_it_ends(tmp_path):
    states = np.random.default_rng(0).integers(0, 2, (30, 10))
    np.save(tmp_path / "band.npy", states)
    rows, notices = recording.load(tmp_path / "band.npy", 60, {})
    for seed in range(20):
        busy = on_air(Scene(seed, 60, recording=rows).incumbents, 60)[:, 15::100]
        assert (np.tile(states[:, :8], (2, 1)) != busy.T).all()
    assert "first 8 of its 10 channels" in notices[-2]
    assert "only 30 slots" in notices[-1]


def test_the_table_gives_means_with_their_spread_and_ratios_pair_the_seeds():
    results = {
        "forecast": [run(1, [], 10), run(2, [], 20), run(3, [], 60)],
        "reactive": [run(1, [], 10), run(2, [], 10)],
    }
    figures = {name: report.over_seeds(each) for name, each in results.items()}
    headings, ours, *_ = report.table(results, figures)
    assert ours[headings.index("Delivered")] == "60 ± 53"
    assert report.ratio(*figures.values()) == "1.50 times (1.00 to 2.00 by seed)"
