"""The page in real Chromium, judged by its text and its pixels."""

import json
import re
from subprocess import PIPE

import pytest
from playwright.sync_api import expect, sync_playwright

from cradio.slot.links import Ack
from tests.daemon.page.parts import Air, links
from tests.daemon.parts import write_settings
from tests.support import CRADIO, cradio, free_port, http_get, program, running, wait_for

IDLE, BUSY, MISSED = (0x17, 0x56, 0x6E, 255), (0xC9, 0x86, 0x2B, 255), (0xA3, 0x47, 0x6F, 255)
CLEAR, WHITE, PINK = (0, 0, 0, 0), (255, 255, 255, 255), (0xFF, 0x9D, 0xE2, 255)
_COLOURS = """([from, to]) => {
  const canvas = document.getElementById("waterfall"), left = Math.floor(from * canvas.width);
  const wide = Math.max(1, Math.floor(to * canvas.width) - left);
  const { data } = canvas.getContext("2d").getImageData(left, 0, wide, 40);
  return [...new Set(new Uint32Array(data.buffer))];
}"""

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    path = program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=[offline, "--no-proxy-server"])


@pytest.fixture
def page(browser):
    """It must meet no fault of its own, nor of the policy on content, nor ask anyone else."""
    page = browser.new_page(viewport={"width": 900, "height": 700}, reduced_motion="reduce")
    faults, hosts = [], set()
    page.on("pageerror", faults.append)
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda request: hosts.add(request.url.split("/")[2]))
    yield page
    page.close()
    usual = "Failed to (load resource|fetch)|network error|The node is starting|getImageData"
    assert [each for each in faults if not re.search(usual, str(each))] == []
    assert len(hosts) == 1


def colours(page, start, end=0):
    """Of the newest rows, between two shares of the width. Under load, any slot may be missed."""
    return {tuple(each.to_bytes(4, "little")) for each in page.evaluate(_COLOURS, [start, end])}


def test_states_paths_and_deafness_are_drawn_as_they_are(node, page):
    page.goto(node.url)
    expect(page.locator("#banner")).to_contain_text("The node is starting")
    air = Air([1, 0, -1, 1], links=links("ab", "cd", on=("c0", "c3")))
    controller = node.play(air, policy="ucb1", deaf_after=0.5)
    expect(page.locator("#status")).to_have_text("live")
    expect(page.locator("#banner")).to_be_hidden()
    for place, colour in [(0.05, IDLE), (0.3, BUSY), (0.55, CLEAR), (0.125, WHITE), (0.875, PINK)]:
        wait_for(lambda: colours(page, place) - {MISSED} == {colour})  # noqa: B023
    expect(page.locator("#key-paths span")).to_have_text(["ab", "cd"])
    expect(page.locator("#key-paths span").last).to_have_css("border-color", "rgb(255, 157, 226)")
    expect(page.locator("#rate-title")).to_have_text("Throughput")
    expect(page.locator("#bars-title")).to_contain_text("Mean reward")

    def acknowledge():
        controller.engine.chooser.planner.granted(slot := controller.scoreboard.slots, 0)
        controller.engine.acknowledge(0, Ack(slot, 10, 9, 90_000))

    node.call(acknowledge)
    expect(page.locator("#rate-title")).to_have_text("Goodput")
    expect(page.locator("#link-rows tr").first).to_contain_text(re.compile(r"abc0.+%90%.+kbit/s"))

    heard, air.states = air.states, None
    expect(page.locator("#banner")).to_contain_text(re.compile("The node is deaf.*source down"))
    wait_for(lambda: colours(page, 0.05) == colours(page, 0.3) == {MISSED})
    air.states = heard
    expect(page.locator("#banner")).to_be_hidden()

    node.call(
        lambda: controller.engine.overrides.restore({"blocked": {"c1": None}, "pins": {"ab": "c0"}})
    )
    expect(page.locator("#channel-rows tr").nth(1)).to_contain_text("blocked")
    expect(page.locator("#link-rows tr").first).to_contain_text("c0 (pinned)")
    node.call(lambda: controller.engine.overrides.blocked.update(dict.fromkeys(range(4))))
    expect(page.locator("#banner")).to_contain_text("every channel is blocked")


def test_it_follows_new_channels_and_links_on_a_phone_and_names_stay_text(node, page):
    name = "<img src=x onerror=alert(1)>" + "W" * 100
    page.set_viewport_size({"width": 360, "height": 700})
    node.play(Air([0], names=[name], links=links(name)), node=name)
    page.goto(node.url)
    for place in ("#node", "#axis span", "#key-paths span", "#link-rows td", "#channel-rows td"):
        expect(page.locator(place).first).to_have_text(name)
    assert page.locator("img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 360

    # One channel in sixteen is heard: squeezed onto a phone, the rest must not take its colour.
    node.play(Air(([0] + [-1] * 15) * 256), period=0.02)
    expect(page.locator("#about")).to_contain_text("4,096 channels")
    expect(page.locator("#links")).to_be_hidden()
    expect(page.locator("#caption")).to_contain_text("zoom in for the rest")
    wait_for(lambda: BUSY in colours(page, 0, 1))
    across = [colours(page, 0.5 + n / 200) for n in range(32)]
    assert sum(BUSY in each for each in across) <= 8
    for _ in range(4):
        page.click("#zoom-in")
    expect(page.locator("#caption")).to_contain_text("256 of 4,096 channels")

    node.play(Air([1] * 300, links=links(*(f"l{n}" for n in range(256)))), period=0.1)
    expect(page.locator("#link-rows tr")).to_have_count(256)
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_levels_are_drawn_where_the_source_has_them(node, page):
    node.play(Air([1, 0, -1], [-100, -40, -70]), policy="markov")
    page.goto(node.url)
    expect(page.locator("#scale")).to_have_text("-100 dB-40 dB")
    expect(page.locator("#bars-title")).to_contain_text("Chance of being idle")
    wait_for(lambda: colours(page, 0.05) - {MISSED} == {(24, 30, 92, 255)})
    assert colours(page, 0.4) - {MISSED} == {(247, 229, 60, 255)}
    assert colours(page, 0.7) <= {CLEAR, MISSED}
    page.locator("#window").hover(position={"x": 350, "y": 9})
    expect(page.locator("#pointed")).to_contain_text(re.compile(r"c1 · slot \d+: busy · -40 dB"))
    page.click("#mode")
    wait_for(lambda: colours(page, 0.4) - {MISSED} == {BUSY})
    node.play(Air([1, 0, 0, 1], [-100, *[float("nan")] * 3]))
    page.reload()
    expect(page.locator("#axis span")).to_have_count(4)
    expect(page.locator("#mode")).to_have_text("Show levels")


def test_a_daemon_names_its_page_which_says_when_it_is_gone_and_finds_the_next(tmp_path, page):
    port = free_port()
    (tmp_path / "r.csv").write_text("a,b\n" + "-95,-50\n-50,-95\n" * 50)
    settings = write_settings(tmp_path, duration="10ms", listen=port)
    with running(CRADIO, "run", settings, stderr=PIPE) as daemon:
        page.goto(json.loads(daemon.stderr.readline())["page"])
        expect(page.locator("#about")).to_contain_text("simulated · 5 channels")
        expect(page.locator("#regret-note")).to_contain_text("exact")
    expect(page.locator("#banner")).to_contain_text("This page has lost the node")
    expect(page).to_have_title(re.compile("^no contact"))
    replay = 'kind = "replay"\npath = "r.csv"\nloop = true'
    with running(CRADIO, "run", write_settings(tmp_path, source=replay, listen=port), stderr=PIPE):
        expect(page.locator("#about")).to_contain_text("replay · 2 channels")
        expect(page.locator("#scale")).to_have_text("-95 dB-50 dB")
        expect(page.locator("#banner")).to_be_hidden()


def test_an_open_page_follows_ctl_and_reload(tmp_path, page):
    def settle(text, count):
        source = f'kind = "simulated"\np01 = {[0.3] * count}\np10 = {[0.1] * count}'
        text += '\n[control]\nsocket = "s"'
        return write_settings(tmp_path, text, source=source, duration="10ms", listen=port)

    port = free_port()
    settings = settle("", 2)
    with running(CRADIO, "run", settings, stderr=PIPE):
        wait_for(lambda: http_get(port, "/readyz")[0] == 200)
        page.goto(f"http://127.0.0.1:{port}/")
        cradio("ctl", settings, "block", "ch1")
        expect(page.locator("#channel-rows tr").nth(1)).to_contain_text("blocked")
        cradio("ctl", settle('links = [{name = "ab"}]', 3), "reload")
        expect(page.locator("#about")).to_contain_text("3 channels, 1 link")
        wait_for(lambda: {IDLE, BUSY} <= colours(page, 0.7))
        expect(page.locator("#channel-rows tr").nth(1)).to_contain_text("blocked")
