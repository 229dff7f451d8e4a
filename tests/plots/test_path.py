import numpy as np
import pytest

from cradio.plots.canvas import Canvas
from cradio.plots.path import PathPlot
from cradio.slot.channels import Channel
from cradio.slot.messages import NO_DATA, Decision
from cradio.slot.spectrum import Spectrum


@pytest.mark.parametrize(("links", "colours"), [(3, 3), (7, 1)])
async def test_each_link_has_its_colour_in_its_channels_row(tmp_path, links, colours):
    canvas = Canvas(tmp_path / "p.svg", tmp_path / "t.csv")
    canvas.save = lambda: None
    plot = PathPlot(canvas, links)
    await plot.open(Spectrum(tuple(Channel(f"c{n}") for n in range(8))))
    for slot in range(1, 5):
        decisions = [Decision(slot, 7 - link, 0.0) for link in range(links)]
        plot.links_sensed(decisions, [NO_DATA] * links)
    plot.save("title")
    bars = canvas.figure.axes[0].collections
    heights = [bar.get_paths()[0].vertices[:, 1] for bar in bars]
    assert sorted(round(np.mean(each)) for each in heights) == list(range(8 - links, 8))
    assert len({tuple(bar.get_facecolor()[0]) for bar in bars}) == colours
