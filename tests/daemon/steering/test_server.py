import contextlib
import json
import socket
import stat

import pytest

from cradio.daemon.steering import server
from cradio.daemon.steering.server import listening
from cradio.daemon.steering.wire import address, ask
from cradio.errors import CradioError, InputError

STATUS = {"command": "status"}


def echo(request):
    return {"lines": [], "request": request}


def connected(path):
    client = socket.socket(socket.AF_UNIX)
    client.settimeout(30)
    with address(path) as name:
        client.connect(name)
    return client


@pytest.mark.parametrize("folder", ["run", "deep" * 50])
def test_the_socket_is_its_owner_s_alone_and_goes_with_the_daemon(tmp_path, folder):
    (tmp_path / folder).mkdir()
    with listening(path := tmp_path / folder / "c.sock", echo):
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
        assert ask(path, STATUS)["request"] == STATUS
    assert not path.exists()
    with pytest.raises(CradioError, match="no daemon answers") as caught:
        ask(path, STATUS)
    assert caught.value.exit_status == 1


def test_a_stale_socket_is_replaced_and_a_live_one_never(tmp_path):
    path = tmp_path / "c.sock"
    with socket.socket(socket.AF_UNIX) as dead, address(path) as name:
        dead.bind(name)
    with listening(path, echo):
        with pytest.raises(InputError, match="is in use"), listening(path, None):
            pass
        assert ask(path, STATUS)["request"] == STATUS


def test_a_file_of_another_kind_is_left_alone(tmp_path):
    (path := tmp_path / "notes").write_text("mine")
    with pytest.raises(InputError, match="is no socket"), listening(path, echo):
        pass
    assert path.read_text() == "mine"


@pytest.mark.parametrize(
    ("sent", "why"),
    [
        (b"block a\n", "one line of JSON"),
        (b"\xff\xfe\0\n", "one line of JSON"),
        (b"[" * 8000 + b"\n", "one line of JSON"),
        (b" " * 8193, "8192 bytes at most"),
        (b'{"command": ', "whole within"),
    ],
    ids=["words", "binary", "nested", "huge", "slow"],
)
def test_a_malformed_request_never_reaches_the_node(tmp_path, monkeypatch, sent, why):
    monkeypatch.setattr(server, "REQUEST_SECONDS", 0.2 if why == "whole within" else 30)
    with listening(path := tmp_path / "c.sock", None), connected(path) as client:
        client.sendall(sent)
        reply = json.loads(client.makefile().readline())
    assert reply["status"] == 2
    assert why in reply["lines"][0]


def test_idle_clients_do_not_lock_the_operator_out(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "REQUEST_SECONDS", 0.3)
    with listening(path := tmp_path / "c.sock", echo), contextlib.ExitStack() as stack:
        for _ in range(server.MAX_CONNECTIONS + 10):
            stack.enter_context(connected(path))
        assert ask(path, STATUS)["request"] == STATUS
