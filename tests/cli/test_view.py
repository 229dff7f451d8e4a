import io
import re
from dataclasses import replace

from rich.console import Console

from cradio.cli import view
from cradio.scoring.summary import ChannelScore, LinkScore, Summary

CHANNELS = [
    ChannelScore(f"c{n}", None, used, 0, 0, 0.0, None, None)
    for n, used in enumerate((80, 60, 20, 0, 0))
]
LINKS = [LinkScore(f"l{n}", f"c{n}", 7, 0, 0, None, None, 0, 0, 0) for n in range(2)]
SUMMARY = Summary(
    *("n", "forecast", 1, 100, 20, {"late": 20}, 0.0, 0.0, 0, 0.0, "exact", 0.0, None, "c0"),
    *("forecast", True, CHANNELS, [], LINKS),
)


def shown(summary=SUMMARY, news=(), height=24):
    console = Console(file=io.StringIO(), width=80, height=height)
    console.print(view.live(summary, dict.fromkeys(news, "word " * 50), "footer", console))
    return console.file.getvalue()


def test_a_channel_that_a_link_never_left_has_all_the_slots():
    assert re.findall(r"[\d.]+%", shown()) == ["100.0%", "75.0%", "25.0%", "0.0%", "0.0%"]


def test_deliveries_are_shown_only_once_some_are_known():
    assert "delivered" not in shown()
    acknowledged = replace(LINKS[0], sent=10, delivered=9, goodput_bps=7200.0)
    assert re.search(r"10 +9 +7.2 kbit/s", shown(replace(SUMMARY, links=[acknowledged, LINKS[1]])))


def test_a_link_that_takes_turns_shows_the_slots_that_it_missed():
    assert re.search(r"granted +switches", shown())
    turns = shown(replace(SUMMARY, links=[replace(LINKS[0], missed=20, waited=30)]))
    assert re.search(r"granted +missed.*l0 +c0 +7 +50 ", turns, re.S)


def test_news_gives_way_to_the_channels_on_a_small_terminal():
    small, tall, tiny = (shown(news=["why", "log", "note"], height=each) for each in (24, 40, 21))
    assert ("c4" in small, small.count(" ..."), small.count("\n")) == (True, 3, 22)
    assert tall.count("\n") == 25
    assert ("and 3 less used" in tiny, tiny.count("\n")) == (True, 20)
