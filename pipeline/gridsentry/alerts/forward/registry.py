"""The kinds of destination. `--help` reads this, so each one's module loads only when used."""

import importlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from gridsentry.environment import read_secret
from gridsentry.errors import InputError

if TYPE_CHECKING:
    from ssl import SSLContext

    from gridsentry.alerts.forward.destination import Destination


class Kind(NamedTuple):
    """One kind of destination: its class, and the help of its flag."""

    class_name: str
    metavar: str
    help: str


# A key names the flag, the module beside this one, and the Kafka groups.
KINDS = {
    "webhook": Kind("Webhook", "URL", "POST each alarm here, as a signed CloudEvent."),
    "alertmanager": Kind("Alertmanager", "URL", "Keep open episodes firing in this Alertmanager."),
    "syslog": Kind("Syslog", "ADDR", "Send CEF to [udp://]HOST:PORT, or to tcp:// or tls://."),
}


def open_destinations(
    addresses: Mapping[str, Sequence[str] | None], tls: "SSLContext"
) -> dict[str, "Destination"]:
    """From each kind's addresses, under names that last and that hold no secret."""
    destinations = {}
    for kind, given in addresses.items():
        for address in given or ():
            module = importlib.import_module(f"{__package__}.{kind}")
            destination = getattr(module, KINDS[kind].class_name)(_resolved(kind, address), tls)
            if (name := f"{kind}-{destination.fingerprint}") in destinations:
                raise InputError(f"--{kind}: one address at {destination.label} is given twice.")
            destinations[name] = destination
    if not destinations:
        flags = ", ".join(f"--{name} {kind.metavar}" for name, kind in KINDS.items())
        raise InputError(f"Say where the alarms go, with one or more of: {flags}.")
    return destinations


def _resolved(kind: str, address: str) -> str:
    """`env:NAME` keeps an address that holds a secret out of the list of processes."""
    scheme, _, name = address.partition(":")
    if scheme != "env" or not name.isidentifier():
        return address.strip()
    if not (secret := read_secret(name)):
        raise InputError(f"--{kind}: neither {name} nor {name}_FILE gives an address.")
    return secret.strip()
