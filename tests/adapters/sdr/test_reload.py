import pytest

from cradio.errors import InputError
from tests.adapters.mqtt.parts import until
from tests.adapters.sdr.air import WIDTH
from tests.daemon.steering.parts import steered


@pytest.mark.parametrize("air", ["rtl_tcp"], indirect=True)  # which serves one client at a time
async def test_a_radio_takes_a_channel_in_another_band_or_goes_back(air, tmp_path):
    def observed():
        return [each.selected for each in node.monitor.summary().channels]

    air.play([433.2e6, 433.6e6], p01=[0.5, 0.5], p10=[0.1, 0.1])
    settings = air.tables() | {"control": {}}
    async with steered(tmp_path, settings) as node:
        await until(lambda: all(observed()))
        first = node.monitor.summary()
        with pytest.raises(InputError, match="nothing was changed"):
            await node.reload(settings | {"channels": [{"name": "nowhere"}]})
        settings["channels"].insert(0, {"name": "far", "center": 868.3e6, "width": WIDTH})
        await node.reload(settings)
        await until(lambda: all(observed()))
        await node.ask("recalibrate")
        await until(lambda: "learned anew" in str(node.monitor.summary().notices))
    assert (first.regret_basis, node.summary.regret_basis) == ("hindsight", "estimated")
