"""Alarms as CloudEvents in structured JSON, signed in the manner of Standard Webhooks."""

import base64
import hmac
import ssl
import time
from urllib.parse import quote

from gridsentry.alerts.forward.destination import Destination
from gridsentry.alerts.forward.endpoint import Endpoint, json_body
from gridsentry.environment import read_secret
from gridsentry.errors import InputError
from gridsentry.stages.alarm import Alarm
from gridsentry.times import format_time

_SECRET = "GRIDSENTRY_WEBHOOK_SECRET"
_ENCODED = "whsec_"


class Webhook(Destination):
    """Posts each alarm to a URL, with a signature if a secret is set."""

    def __init__(self, address: str, tls: ssl.SSLContext) -> None:
        self._endpoint, self._key = Endpoint(address, "--webhook", tls), _signing_key()
        super().__init__(self._endpoint.origin, self._endpoint.url)
        if self._key is None:
            self.caveat = f"Webhooks go unsigned, since {_SECRET} is not set."

    def send(self, alarm: Alarm) -> None:
        body = json_body(_cloud_event(alarm))
        name, now = quote(alarm.id, safe=""), str(int(time.time()))
        headers = {
            "Content-Type": "application/cloudevents+json; charset=utf-8",
            "webhook-id": name,
            "webhook-timestamp": now,
        }
        if self._key is not None:
            signature = hmac.digest(self._key, f"{name}.{now}.".encode() + body, "sha256")
            headers["webhook-signature"] = f"v1,{base64.b64encode(signature).decode()}"
        self._endpoint.post(body, headers)


def _signing_key() -> bytes | None:
    if (secret := read_secret(_SECRET)) is None:
        return None
    key = secret.encode(errors="surrogateescape")
    if secret.startswith(_ENCODED):
        text = secret.removeprefix(_ENCODED).strip()
        try:
            key = base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
        except ValueError:
            raise InputError(f"{_SECRET}: what follows {_ENCODED} must be base64.") from None
    if not key:
        raise InputError(f"{_SECRET}: the key is empty.")
    return key


def _cloud_event(alarm: Alarm) -> dict[str, object]:
    return {
        **alarm.cloud_event(),
        "subject": alarm.episode,
        "time": format_time(alarm.time),
        "datacontenttype": "application/json",
        "data": alarm.to_json(),
    }
