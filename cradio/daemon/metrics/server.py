"""Serves the page, /metrics, /healthz and /readyz from threads: no client holds up a slot."""

import errno
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any, NamedTuple, Protocol

import structlog
from prometheus_client import PROCESS_COLLECTOR, generate_latest

from cradio.errors import InputError

log = structlog.get_logger()

MAX_CONNECTIONS = 128
MAX_VIEWERS = 64
"""The connections that the page may take, so that slow viewers leave room for a scrape."""
_EXPOSITION = "text/plain; version=0.0.4; charset=utf-8"
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Answer(NamedTuple):
    status: int
    body: bytes
    kind: str = "text/plain"


class Page(Protocol):
    """Its methods are called from the server's threads."""

    def has(self, path: str) -> bool: ...

    def answer(self, path: str) -> Answer: ...


class Watched(Protocol):
    """The server's threads call its methods. A TimeoutError means that the event loop is stuck."""

    def scrape(self) -> bytes:
        """The node's own metrics; none before the first slot."""

    def why_unhealthy(self) -> str | None: ...

    def why_unready(self) -> str | None: ...


class _Server(ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, host: str, port: int, watched: Watched, page: Page) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.watched = watched
        self.page = page
        self.viewers = threading.Semaphore(MAX_VIEWERS)
        self._free_connections = threading.Semaphore(MAX_CONNECTIONS)
        super().__init__((host, port), _Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._free_connections.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        finally:
            self._free_connections.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        error = sys.exception()
        if not isinstance(error, OSError):  # that would only be a client hanging up
            log.error("a request failed", error=repr(error))


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        path, server = self.path.partition("?")[0], self.server
        if not server.page.has(path):
            try:
                answer = self._answer(path)
            except TimeoutError:
                answer = _verdict("the slot loop does not answer")
            self._send(answer)
        elif server.viewers.acquire(blocking=False):
            try:
                self._send(server.page.answer(path))
            finally:
                server.viewers.release()
        else:
            self._send(Answer(429, b"The node has too many viewers."))

    do_HEAD = do_GET  # noqa: N815

    def _send(self, answer: Answer) -> None:
        self.send_response(answer.status)
        self.send_header("Content-Type", answer.kind)
        self.send_header("Content-Length", str(len(answer.body)))
        for name, value in _HEADERS.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(answer.body)

    def _answer(self, path: str) -> Answer:
        watched = self.server.watched
        if path == "/metrics":
            return Answer(200, watched.scrape() + generate_latest(PROCESS_COLLECTOR), _EXPOSITION)
        if path == "/healthz":
            return _verdict(watched.why_unhealthy())
        if path == "/readyz":
            return _verdict(watched.why_unready())
        return Answer(404, b"cradio: / /metrics /healthz /readyz\n")

    def log_message(self, *_: Any, **__: Any) -> None:
        pass


def _verdict(problem: str | None) -> Answer:
    return Answer(503 if problem else 200, f"{problem or 'ok'}\n".encode())


@contextmanager
def serving(host: str, port: int, watched: Watched, page: Page) -> Iterator[str]:
    """Serve while the block runs. Yields the address of the metrics."""
    shown = f"[{host}]" if ":" in host else host
    try:
        server = _Server(host, port, watched, page)
    except (OSError, TypeError) as error:  # TypeError: a host name that cannot be encoded
        in_use = getattr(error, "errno", None) == errno.EADDRINUSE
        cause = "the port is in use, perhaps by another cradio" if in_use else str(error)
        raise InputError(
            f"cannot serve metrics on {shown}:{port}: {cause}; set [metrics] listen, or "
            "CRADIO_METRICS__LISTEN, to a free address of this host or to off"
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield f"http://{shown}:{server.server_address[1]}/metrics"
        finally:
            server.shutdown()
