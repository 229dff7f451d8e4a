"""Serves the control socket from threads, so that no client can hold up a slot."""

import contextlib
import fcntl
import json
import os
import socket
import stat
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from socketserver import BaseRequestHandler, ThreadingUnixStreamServer
from typing import Any

import structlog

from cradio.daemon.steering.wire import MAX_REQUEST_BYTES, address
from cradio.errors import CradioError, InputError, file_error

log = structlog.get_logger()

MAX_CONNECTIONS = 128
REQUEST_SECONDS = 2.0

Execute = Callable[[object], Mapping[str, Any]]
"""It takes a request as it was sent and returns the reply. It runs in a thread of the server."""


class _Server(ThreadingUnixStreamServer):
    daemon_threads = True
    request_queue_size = 4 * MAX_CONNECTIONS

    def __init__(self, execute: Execute) -> None:
        super().__init__("", _Handler, bind_and_activate=False)
        self.execute = execute
        self._free_connections = threading.Semaphore(MAX_CONNECTIONS)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        """It waits for slow clients to be cut off, so that they cannot lock the operator out."""
        return self._free_connections.acquire(timeout=2 * REQUEST_SECONDS)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with contextlib.suppress(OSError):  # the client has gone
                super().finish_request(request, client_address)
        finally:
            self._free_connections.release()


class _Handler(BaseRequestHandler):
    server: _Server
    request: socket.socket

    def handle(self) -> None:
        try:
            reply = {"status": 0, **self.server.execute(self._read())}
        except CradioError as error:
            reply = {"status": error.exit_status, "lines": [str(error)]}
        except Exception as error:
            log.error("a command failed", error=repr(error))
            reply = {"status": 1, "lines": [f"the command failed: {error!r}"]}
        self.request.settimeout(5 * REQUEST_SECONDS)
        self.request.sendall(json.dumps(reply).encode() + b"\n")

    def _read(self) -> object:
        line, deadline = b"", time.monotonic() + REQUEST_SECONDS
        try:
            while b"\n" not in line and len(line) <= MAX_REQUEST_BYTES:
                self.request.settimeout(max(deadline - time.monotonic(), 1e-6))
                if not (more := self.request.recv(MAX_REQUEST_BYTES + 1 - len(line))):
                    break
                line += more
        except OSError:
            raise InputError(f"a request must be whole within {REQUEST_SECONDS:g} s") from None
        if len(line) > MAX_REQUEST_BYTES:
            raise InputError(f"a request may have {MAX_REQUEST_BYTES} bytes at most")
        try:
            return json.loads(line.partition(b"\n")[0])
        except (ValueError, RecursionError):
            raise InputError("a request is one line of JSON") from None


def _clear(path: Path) -> None:
    """Remove a socket that nobody listens on. Anything else there is refused."""
    try:
        if not stat.S_ISSOCK(path.lstat().st_mode):
            raise InputError(f"{path} exists and is no socket; give another control.socket")
        with socket.socket(socket.AF_UNIX) as probe, address(path) as name:
            probe.setblocking(False)
            probe.connect(name)
    except FileNotFoundError:
        return
    except ConnectionRefusedError:
        path.unlink()
        return
    except BlockingIOError:  # somebody listens, but the queue is full
        pass
    raise InputError(
        f"the control socket {path} is in use, perhaps by another cradio; "
        "stop that one, or give this one its own control.socket"
    )


@contextlib.contextmanager
def _folder_locked(path: Path) -> Iterator[None]:
    """A socket that is bound and not yet listening would look stale to a second daemon."""
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        for _ in range(100):  # another program's lock on the folder must not keep the node down
            with contextlib.suppress(OSError):
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            time.sleep(0.01)
        yield
    finally:
        os.close(folder)


@contextlib.contextmanager
def listening(path: Path, execute: Execute) -> Iterator[None]:
    """Serve while the block runs, and then remove the socket."""
    with _Server(execute) as server:
        try:
            with _folder_locked(path), address(path) as name:
                _clear(path)
                server.socket.bind(name)
                path.chmod(0o600)  # nobody can connect before it listens
                server.server_activate()
            own = path.stat()
        except OSError as error:
            raise file_error("listen on", path, error) from None
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                if os.path.samestat(own, path.lstat()):
                    path.unlink()
            server.shutdown()
