"""TLS towards destinations."""

import ssl
from pathlib import Path

from gridsentry.environment import read_secret
from gridsentry.errors import InputError

_PASSWORD = "GRIDSENTRY_FORWARD_KEY_PASSWORD"


def client_context(
    ca: Path | None = None, certificate: Path | None = None, key: Path | None = None
) -> ssl.SSLContext:
    """It checks the peer's certificate and name, and trusts `ca` beside the system's own."""
    if key and not certificate:
        raise InputError("--tls-key needs --tls-cert.")
    context = ssl.create_default_context()
    if ca:
        try:
            context.load_verify_locations(ca)
        except ssl.SSLError:
            raise InputError(f"--tls-ca: {ca} holds no certificate in PEM.") from None
    if certificate:
        try:
            # With no password at all, OpenSSL would ask on the terminal.
            context.load_cert_chain(certificate, key, read_secret(_PASSWORD) or "")
        except ssl.SSLError:
            raise InputError(
                f"--tls-cert: {certificate} must be a certificate in PEM, with its key in the same"
                f" file or in --tls-key. An encrypted key needs its password in {_PASSWORD}."
            ) from None
    return context
