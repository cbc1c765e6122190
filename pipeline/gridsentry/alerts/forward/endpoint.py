"""Posting JSON to a URL, any part of which after the host may be a secret."""

import base64
import json
import ssl
import time
import urllib.request
from collections.abc import Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from http import HTTPStatus, client
from string import punctuation
from urllib.error import URLError
from urllib.parse import quote, unquote_to_bytes, urlsplit

from gridsentry.addresses import Address
from gridsentry.alerts.forward.destination import DeliveryError
from gridsentry.errors import InputError
from gridsentry.times import SECOND, from_datetime

_TIMEOUT_SECONDS = 10.0
_PORTS = {"http": 80, "https": 443}
_PASSING = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_EARLY, HTTPStatus.TOO_MANY_REQUESTS)


class Endpoint:
    """An HTTP address that takes JSON.

    `route` is added to a path that does not end in it. `url` has no user or password.
    """

    def __init__(self, text: str, flag: str, tls: ssl.SSLContext, route: str = "") -> None:
        try:
            parts = urlsplit(text)
            host = (parts.hostname or "").encode("idna").decode()
            port = parts.port or _PORTS[parts.scheme]
            if parts.scheme not in _PORTS or not host or " " in host or not host.isprintable():
                raise ValueError
        except (ValueError, KeyError):
            raise InputError(
                f"{flag}: give a URL such as https://HOST:PORT/PATH, and percent-encode any / ? or"
                " # in its password."
            ) from None
        address = str(Address(host, port)).removesuffix(f":{_PORTS[parts.scheme]}")
        path = parts.path.rstrip("/").removesuffix(route) + route if route else parts.path or "/"
        target = f"{path}?{parts.query}" if parts.query else path
        self.origin = f"{parts.scheme}://{address}"
        self.url = self.origin + quote(target, safe=punctuation)
        self._headers = {"User-Agent": "gridsentry"}
        if parts.username is not None:
            login = unquote_to_bytes(f"{parts.username}:{parts.password or ''}")
            self._headers["Authorization"] = f"Basic {base64.b64encode(login).decode()}"
        # The usual opener would follow redirects, and so hand the secrets to another host.
        self._opener = urllib.request.OpenerDirector()
        self._opener.add_handler(urllib.request.ProxyHandler())
        self._opener.add_handler(urllib.request.HTTPHandler())
        self._opener.add_handler(urllib.request.HTTPSHandler(context=tls))

    def post(self, body: bytes, headers: Mapping[str, str]) -> None:
        request = urllib.request.Request(self.url, body, {**self._headers, **headers})
        try:
            with self._opener.open(request, timeout=_TIMEOUT_SECONDS) as answer:
                status, wait = answer.status, answer.headers.get("Retry-After", "")
        except URLError as error:
            raise DeliveryError(str(error.reason)) from None
        except client.RemoteDisconnected:
            raise DeliveryError("it closed the connection with no answer") from None
        except client.HTTPException:
            raise DeliveryError("its answer is not HTTP") from None
        if not 200 <= status < 300:
            why = f"HTTP {status} {client.responses.get(status, '')}".strip()
            raise DeliveryError(
                f"{why}, and redirects are not followed" if 300 <= status < 400 else why,
                refused=status < 500 and status not in _PASSING,
                retry_after=_seconds(wait.strip()),
            )


def _seconds(retry_after: str) -> float:
    if retry_after.isdecimal():
        return float(retry_after)
    with suppress(ValueError, OverflowError):
        return max(from_datetime(parsedate_to_datetime(retry_after)) / SECOND - time.time(), 0.0)
    return 0.0


def json_body(value: object) -> bytes:
    """JSON has no NaN or infinity, so those become null."""
    finite = json.loads(json.dumps(value), parse_constant=lambda _: None)
    return json.dumps(finite, separators=(",", ":")).encode()
