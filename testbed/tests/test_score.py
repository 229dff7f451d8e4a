import pytest

from testbed import scene
from testbed.plan import Plan
from testbed.scene import Burst, Scene
from testbed.score import Run, best_fixed, on_air


def test_a_longer_scene_begins_alike_and_the_jammer_is_always_on_one_channel():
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
    summary = {"links": [{"delivered": 1}, {"delivered": 0}], "missed": 0, "notices": []}
    plan = Plan(3, 100, 0.04, False, 0, "", {})

    figures = Run("", plan, summary, [[half], [half]], [[1.0], [2.0]], 0).figures()

    airtime = sum(each.end - each.start for each in incumbents)
    assert figures["stepped_on"] == pytest.approx((end - start) / 2 / airtime, rel=0.01)
    assert (figures["sent"], figures["delivered"], figures["delivered_by_cradio"]) == (2, 2, 1)
    assert figures["goodput_bps"] == 2 * 16 * 8 / 4
