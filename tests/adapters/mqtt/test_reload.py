from tests.adapters.mqtt import parts
from tests.adapters.mqtt.parts import retained, until
from tests.daemon.steering.parts import SHARES, X, Y, steered, tables


def on(broker, *shares, **more):
    return tables(*shares, node="lab", mqtt={"port": broker.port}, **more)


async def test_one_session_serves_through_reloads_and_late_acks_count(tmp_path, broker, bystander):
    def granted(link):
        return [each for each in bystander.objects(f"grant/{link}") if each["send"]]

    async with steered(tmp_path, on(broker)) as node:
        await node.reload(on(broker, links=[X, Y]))
        await node.ask("pin", channel="c", link="y")
        await until(lambda: {each["channel"] for each in granted("y")} >= {"c"})
        slot = granted("y")[-1]["slot"]
        await node.reload(on(broker, {"d": 0.5, "a": SHARES["a"]}, links=[Y]))
        bystander.send("ack/y", {"slot": slot, "sent": 10, "delivered": 7})
        await until(lambda: node.monitor.summary().links[0].delivered == 7)
        await until(lambda: bystander.texts("channel/x")[-1] == "")
        await until(lambda: granted("y")[-1]["channel"] in "ad")
        assert bystander.texts("status") == ["online"]
        assert node.monitor.controller.sink_errors == 0


async def test_sensors_are_asked_about_a_new_channel(tmp_path, broker, bystander):
    def answer(client, _, message):
        if message.topic.endswith("/decision"):
            client.publish(f"{parts.ROOT}/sense", message.payload[:-1] + b', "state": "idle"}')

    bystander.client.on_message = answer
    settings = parts.tables(broker.port, slot={"duration": "20ms"}, control={})
    async with steered(tmp_path, settings) as node:
        await node.reload(settings | {"channels": [{"name": "c"}, *parts.CHANNELS]})
        await until(lambda: all(each.idle for each in node.monitor.summary().channels))
        assert node.monitor.controller.source.context.sinks["mqtt"].connection.connections == 1


async def test_with_all_blocked_the_retained_channel_is_none(tmp_path, broker, bystander):
    async with steered(tmp_path, on(broker, {"a": 0.5})) as node:
        await node.ask("block", channel="a")
        await until(
            lambda: [each["channel"] for each in bystander.objects("channel")] == ["a", None]
        )
        assert '"channel": null' in retained(broker.port, "channel")
        await node.ask("unblock", channel="a")
        await until(lambda: bystander.objects("channel")[-1]["channel"] == "a")


async def test_a_new_session_is_told_that_the_node_is_deaf(tmp_path, broker, bystander):
    settings = parts.tables(broker.port, slot={"duration": "5ms", "deaf_after": "20ms"}, control={})
    async with steered(tmp_path, settings) as node:
        await until(lambda: node.monitor.controller.engine.health.deaf)
        settings["mqtt"]["prefix"] = "moved"
        assert "applied: mqtt.prefix" in await node.reload(settings)
        await until(lambda: bystander.texts("sensing", "moved/lab")[-1:] == ["deaf"])
        await until(lambda: bystander.texts("status") == ["online", "offline"])
