"""A worker's /metrics, /healthz and /readyz."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector
from prometheus_client import generate_latest as exposition

from gridsentry.addresses import Address
from gridsentry.engine.kafka.worker.monitoring import Vitals
from gridsentry.errors import InputError

_log = logging.getLogger("gridsentry")


@contextmanager
def serving(vitals: Vitals, address: Address) -> Iterator[None]:
    registry = CollectorRegistry()
    registry.register(vitals)
    ProcessCollector(registry=registry)
    checks = {"/healthz": vitals.why_not_alive, "/readyz": vitals.why_not_ready}

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            status, kind, body = HTTPStatus.NOT_FOUND, "text/plain", b"not found\n"
            if path == "/metrics":
                status, kind, body = HTTPStatus.OK, CONTENT_TYPE_LATEST, exposition(registry)
            elif path in checks:
                fault = checks[path]()
                status = HTTPStatus.SERVICE_UNAVAILABLE if fault else HTTPStatus.OK
                body = f"{fault or 'ok'}\n".encode()
            self.send_response(status)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: Any) -> None:
            pass

    class Server(ThreadingHTTPServer):
        address_family = address.family

    try:
        server = Server(address, Handler)
    except OSError as error:
        raise InputError(f"--listen {address}: {error.strerror}. Choose another.") from None
    with server:
        threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        _log.info("Metrics are at http://%s/metrics", Address(address.host, server.server_port))
        try:
            yield
        finally:
            server.shutdown()
