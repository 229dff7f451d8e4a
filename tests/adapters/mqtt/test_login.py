"""Passwords, certificates and the access list, each both admitting and refusing."""

import os
import ssl
import subprocess

import pytest

from cradio.daemon import config
from cradio.errors import InputError
from cradio_adapters.mqtt.login import read_login
from tests.adapters.mqtt.parts import Broker, Bystander, node, started, tables, until
from tests.support import ROOT, cradio, cradio_json, program, wait_for, write_toml

PASSWORD = "correct h\u00f6rse"


def password_file(folder, *users):
    path = folder / "cradio.passwd"
    path.touch(0o600)
    for user in users:
        command = [program("mosquitto_passwd", "mosquitto"), "-b", path, user, PASSWORD]
        subprocess.run(command, check=True)
    return path


@pytest.fixture
def guarded(tmp_path):
    return Broker(tmp_path, f"password_file {password_file(tmp_path, 'lab')}")


@pytest.fixture(scope="module")
def certs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certs")

    def openssl(words):
        command = [program("openssl"), *words.split()]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    def new(name):
        curve = "-newkey ec -pkeyopt ec_paramgen_curve:P-256"
        return f"{curve} -nodes -keyout {name}.key -subj /CN={name}"

    for name in ("ca", "other-ca"):
        openssl(f"req -x509 {new(name)} -out {name}.crt")
    for name, signer, host in [
        ("broker", "ca", "IP:127.0.0.1"),
        ("misnamed", "ca", "DNS:elsewhere.invalid"),
        ("client", "ca", "DNS:client.invalid"),
        ("stranger", "other-ca", "DNS:client.invalid"),
    ]:
        (folder / "names").write_text(f"subjectAltName={host}")
        openssl(f"req {new(name)} -out {name}.csr")
        signed = f"-CA {signer}.crt -CAkey {signer}.key -CAcreateserial -extfile names"
        openssl(f"x509 -req -in {name}.csr {signed} -out {name}.crt")
    openssl("pkey -in client.key -aes128 -passout pass:secret -out locked.key")
    return folder


def tls_broker(folder, certs, *lines, name="broker"):
    own = [f"certfile {certs}/{name}.crt", f"keyfile {certs}/{name}.key", f"cafile {certs}/ca.crt"]
    return Broker(folder, "allow_anonymous true", *own, *lines)


def identity(certs, name):
    return {"cert_file": certs / f"{name}.crt", "key_file": certs / f"{name}.key"}


async def refusal(port, mqtt):
    with pytest.raises(InputError) as caught:
        async with node(port, mqtt=mqtt):
            pass
    return str(caught.value)


def login(mqtt):
    return read_login(config.build({"mqtt": mqtt}).sinks["mqtt"].settings)


def test_a_password_from_the_environment_admits_or_refuses_and_is_never_shown(guarded, tmp_path):
    settings = tables(guarded.port, {"kind": "simulated"}, {"username": "lab"})
    path = write_toml(tmp_path / "lab.toml", settings | {"log": {"level": "debug"}})
    with guarded:
        for password, status, told in [
            (PASSWORD, 0, "connected to the MQTT broker"),
            ("correct donkey", 2, "refused the credentials of the user 'lab'"),
        ]:
            environment = os.environ | {"CRADIO_MQTT__PASSWORD": password}
            result = cradio("run", path, "--slots", 3, env=environment, status=status)
            assert told in result.stderr
            assert "correct" not in result.stdout + result.stderr


async def test_an_anonymous_client_is_refused(guarded):
    with guarded:
        assert "refused the credentials of an anonymous client" in await refusal(guarded.port, {})


async def test_a_refusal_after_the_start_is_named_and_outlived(guarded, tmp_path):
    async with node(guarded.port, mqtt={"username": "new", "password": PASSWORD}) as lab:
        with guarded:
            await until(lambda: "refused the credentials" in str(lab.publisher.connection.fault))
        password_file(tmp_path, "new")
        with guarded:
            await until(lambda: lab.source.up)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["", "\n", "\r\n\r\n"])
def test_a_password_file_reads_the_same_however_it_was_saved(tmp_path, encoding, ending):
    (tmp_path / "password").write_bytes((PASSWORD + ending).encode(encoding))
    assert login({"username": "u", "password_file": tmp_path / "password"}).password == PASSWORD


@pytest.mark.parametrize(
    ("content", "told"), [(b"", "0 lines"), (b"a\nb\n", "2 lines"), (b"h\xf6rse", "not UTF-8")]
)
def test_an_invalid_password_file_is_refused(tmp_path, content, told):
    (tmp_path / "password").write_bytes(content)
    with pytest.raises(InputError, match=told):
        login({"username": "u", "password_file": tmp_path / "password"})


async def test_tls_trusts_the_given_ca_alone(tmp_path, certs):
    with tls_broker(tmp_path, certs) as broker:
        async with node(broker.port, mqtt={"ca_file": certs / "ca.crt"}) as lab:
            assert lab.source.up
        for mqtt in ({"ca_file": certs / "other-ca.crt"}, {"tls": True}):
            assert "is not trusted" in await refusal(broker.port, mqtt)


async def test_tls_checks_the_brokers_name(tmp_path, certs):
    with tls_broker(tmp_path, certs, name="misnamed") as broker:
        told = await refusal(broker.port, {"ca_file": certs / "ca.crt"})
    assert "a name that is in the certificate" in told


async def test_client_certificates_admit_and_refuse(tmp_path, certs):
    trust = {"ca_file": certs / "ca.crt"}
    with tls_broker(tmp_path, certs, "require_certificate true") as broker:
        async with node(broker.port, mqtt=trust | identity(certs, "client")) as lab:
            assert lab.source.up
        assert "asks for a client certificate" in await refusal(broker.port, trust)
        told = await refusal(broker.port, trust | identity(certs, "stranger"))
        assert "refused the client certificate" in told


async def test_tls_on_one_side_only_is_named(broker, tmp_path, certs):
    async with node(broker.port, mqtt={"ca_file": certs / "ca.crt"}) as lab:
        assert "port for TLS" in str(await until(lambda: lab.publisher.connection.fault))
    with tls_broker(tmp_path, certs) as secure:
        async with node(secure.port) as lab:
            assert "wants TLS" in str(await until(lambda: lab.publisher.connection.fault))


def test_a_ca_file_reads_the_same_however_it_was_saved(tmp_path, certs):
    pem = (certs / "ca.crt").read_text()
    der = ssl.PEM_cert_to_DER_cert(pem)
    saved = f"# Pr\u00fcfstand\n{pem}".replace("\n", " \r\n")
    for content in (der, saved.encode("utf-8-sig"), saved.encode("utf-16"), saved.encode("cp1252")):
        (tmp_path / "ca").write_bytes(content)
        assert login({"ca_file": tmp_path / "ca"}).tls.get_ca_certs(binary_form=True) == [der]


@pytest.mark.parametrize(
    ("files", "told"),
    [
        ({"ca_file": "absent.crt"}, r"mqtt\.ca_file: cannot read"),
        ({"ca_file": "ca.key"}, "no readable certificate"),
        ({"cert_file": "client.crt"}, "its key as key_file"),
        ({"cert_file": "client.crt", "key_file": "absent.key"}, r"mqtt\.key_file: cannot read"),
        ({"cert_file": "client.crt", "key_file": "ca.key"}, "belongs to another"),
        ({"cert_file": "client.crt", "key_file": "locked.key"}, "is encrypted"),
    ],
)
def test_invalid_certificate_files_are_named(certs, files, told):
    with pytest.raises(InputError, match=told):
        login({key: certs / name for key, name in files.items()})


def test_the_shipped_access_list_gives_each_user_its_part_alone(tmp_path):
    shipped = ROOT / "deploy/mosquitto"
    users = ("bench-1", "bench-1-sensor", "bench-1-transmitter", "monitor")
    broker = Broker(tmp_path, "allow_anonymous false")
    broker.configure(
        (shipped / "cradio.conf")
        .read_text()
        .replace("/etc/mosquitto/cradio.passwd", str(password_file(tmp_path, *users)))
        .replace("/etc/mosquitto", str(shipped))
        .replace("listener 1883", f"listener {broker.port}")
    )
    assert "listener 1883" not in broker.path.read_text()

    def of(user, source=None):
        mqtt = {"username": user, "password": PASSWORD}
        others = {"channels": [{"name": name} for name in "abcde"], "node": "bench-1"}
        return tables(broker.port, source, mqtt, slot={"duration": 0, "timeout": 30}, **others)

    with (
        broker,
        Bystander(broker.port, login=("monitor", PASSWORD)) as monitor,
        Bystander(broker.port, login=("bench-1-transmitter", PASSWORD)) as transmitter,
        started("sensor", tmp_path / "sensor.toml", of("bench-1-sensor", {"kind": "simulated"})),
    ):
        for leaf in ("sense", "channel"):
            transmitter.client.publish(f"cradio/bench-1/{leaf}", "{}", 1).wait_for_publish(30)
        summary = cradio_json("run", write_toml(tmp_path / "lab.toml", of("bench-1")), "--slots", 9)
        for client in (monitor, transmitter):
            wait_for(lambda client=client: "offline" in client.texts("status", "cradio/bench-1"))
    assert summary["missed"] == 0
    assert len(monitor.texts("sense", "cradio/bench-1")) == 9
    assert b"{}" not in [message.payload for message in monitor.messages]
    heard = {message.topic.rpartition("/")[2] for message in transmitter.messages}
    assert heard == {"decision", "channel", "status", "sensing"}
