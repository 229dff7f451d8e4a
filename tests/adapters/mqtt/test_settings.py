import pytest

from cradio.daemon import config
from cradio.daemon import run as daemon
from cradio.errors import InputError
from cradio_adapters.mqtt.sensor import serve
from tests.adapters.mqtt.parts import tables
from tests.support import cradio, free_port, write_toml


def broker_settings(**keys):
    return config.build({"mqtt": keys}).sinks["mqtt"].settings


@pytest.mark.parametrize(
    ("keys", "told"),
    [
        ({"hots": "x"}, "did you mean 'host'"),
        ({"host": "mqtt://user:hunter2@broker"}, "bare host name"),
        ({"host": "broker:1883"}, "bare host name"),
        ({"host": ""}, "bare host name"),
        ({"prefix": "lab/#"}, "topic levels"),
        ({"prefix": "$SYS"}, "topic levels"),
        ({"prefix": "/"}, "topic levels"),
        ({"qos": 3}, r"mqtt\.qos"),
        ({"password": "hunter2"}, "add username"),
        ({"key_file": "k"}, "add cert_file"),
        ({"tls": False, "ca_file": "c"}, "tls is false"),
    ],
)
def test_bad_keys_are_named(keys, told):
    with pytest.raises(InputError, match=told) as caught:
        broker_settings(**keys)
    assert "hunter2" not in str(caught.value)


def test_the_port_follows_tls_and_variables_come_as_text():
    assert broker_settings().address == "127.0.0.1:1883"
    assert broker_settings(host="[::1]", tls="true").address == "[::1]:8883"
    settings = broker_settings(port="1999", qos="1", username="u", password="0123")
    assert (settings.port, settings.qos) == (1999, 1)
    assert settings.password.get_secret_value() == "0123"
    assert "0123" not in repr(settings)
    assert not broker_settings(username="", password="").password


@pytest.mark.parametrize(("table", "told"), [("mqtt", r"\[mqtt\]"), ("channels", r"\[\[channels")])
async def test_the_source_names_the_table_that_it_lacks(table, told):
    settings = tables(free_port())
    del settings[table]
    with pytest.raises(InputError, match=told):
        await daemon.run(config.build(settings), slots=1)


async def test_the_sensor_needs_a_broker_and_a_source_of_its_own():
    with pytest.raises(InputError, match="needs a broker"):
        await serve(config.build({}))
    with pytest.raises(InputError, match="a source of its own"):
        await serve(config.build(tables(free_port())))


def test_check_says_that_the_broker_is_absent(tmp_path):
    port = free_port()
    result = cradio("check", write_toml(tmp_path / "lab.toml", tables(port)), status=1)
    assert f"cannot reach the MQTT broker at 127.0.0.1:{port}" in result.stderr
