"""Who may use the console: anyone on this machine or, when there is a token, those who have it."""

import hmac
from urllib.parse import urlsplit

from aiohttp import web

from gridsentry.addresses import Address
from gridsentry.errors import InputError

TOKEN_VARIABLE = "GRIDSENTRY_CONSOLE_TOKEN"

_SHORTEST_TOKEN = 16
_SESSION_SECONDS = 30 * 24 * 3600


class Access:
    """Decides whether a request may be served, and signs in those who have the token."""

    def __init__(self, address: Address, token: str | None) -> None:
        if token is None and not address.is_loopback:
            raise InputError(
                f"--listen {address} opens the console to other hosts, so it needs a token."
                f" Set {TOKEN_VARIABLE}, or {TOKEN_VARIABLE}_FILE."
            )
        if token is not None and len(token) < _SHORTEST_TOKEN:
            raise InputError(
                f"{TOKEN_VARIABLE} needs at least {_SHORTEST_TOKEN} characters."
                " `openssl rand -hex 16` makes a good one."
            )
        self.address = address
        # A cookie holds this and not the token. It outlives a restart, so that pages reconnect.
        self._session = _session_of(token) if token else None
        # Browsers share cookies between a host's ports, where other consoles may be.
        self._cookie = f"gridsentry-{_session_of(self._session or '')[:8]}"

    def check(self, request: web.Request) -> None:
        """Raises the refusal, if any. Only `/api/` tells anything of the site."""
        if request.path == "/healthz":
            return
        # DNS rebinding: another site can point a name of its own at loopback.
        if not self._session and not _names_loopback(request.host):
            raise web.HTTPForbidden(text="With no token, the console answers only to localhost.")
        if request.method not in ("GET", "HEAD") and not _is_from_our_page(request):
            raise web.HTTPForbidden(text="Send application/json, from the console's own page.")
        if self._session and request.path.startswith("/api/"):
            bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
            shown = (request.cookies.get(self._cookie, ""), _session_of(bearer))
            if not any(map(self._is_session, shown)):
                raise _unauthorised("This console needs its token.")

    def sign_in(self, request: web.Request, token: str) -> web.Response:
        if not self._is_session(session := _session_of(token)):
            raise _unauthorised("That is not this console's token.")
        response = web.Response(status=204)
        response.set_cookie(
            self._cookie,
            session,
            max_age=_SESSION_SECONDS,
            httponly=True,
            samesite="Strict",
            secure=request.headers.get("Origin", "").startswith("https:"),
        )
        return response

    def _is_session(self, text: str) -> bool:
        return text.isascii() and hmac.compare_digest(text, self._session or "")


def _session_of(token: str) -> str:
    return hmac.new(token.encode(errors="replace"), b"gridsentry console", "sha256").hexdigest()


def _unauthorised(text: str) -> web.HTTPException:
    return web.HTTPUnauthorized(text=text, headers={"WWW-Authenticate": "Bearer"})


def _names_loopback(host: str) -> bool:
    try:
        return Address(urlsplit(f"//{host}").hostname or "", 0).is_loopback
    except ValueError:
        return False


def _is_from_our_page(request: web.Request) -> bool:
    """A form cannot send JSON, and a script that does is marked by the browser."""
    if request.content_type != "application/json":
        return False
    if site := request.headers.get("Sec-Fetch-Site"):
        return site == "same-origin"
    origin = request.headers.get("Origin")
    return origin is None or origin.partition("://")[2] == request.host
