"""What every destination gives, and how it fails."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from gridsentry.stages.alarm import Alarm
from gridsentry.state import digest


class DeliveryError(Exception):
    """A destination did not take an alarm.

    The message is logged, so it holds neither the address nor anything that the peer sent.
    `refused` means that the peer answered, and will say the same until someone fixes the cause.
    `retry_after` is the seconds that the peer asked us to wait.
    """

    def __init__(self, why: str, *, refused: bool = False, retry_after: float = 0.0) -> None:
        super().__init__(why)
        self.refused, self.retry_after = refused, retry_after


class Destination(ABC):
    """Somewhere that alarms are sent.

    A subclass is made from an address and a TLS context, and one thread uses it.

    label: the address as logs may show it.
    identity: what tells it from others of its kind. With another, delivery starts afresh.
    """

    # A warning for the start. Several destinations with the same one give it once.
    caveat = ""
    # How often `remind` is due, for a peer that forgets.
    reminder_seconds: float | None = None

    def __init__(self, label: str, identity: str) -> None:
        self.label, self.fingerprint = label, digest(identity)

    @abstractmethod
    def send(self, alarm: Alarm) -> None:
        """Return once the peer has it, or raise DeliveryError or OSError within seconds."""

    def remind(self, alarms: Sequence[Alarm]) -> None:
        """Send the latest alarm of each open episode again."""
        for alarm in alarms:
            self.send(alarm)
