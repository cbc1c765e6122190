"""A broker with ACLs on, a SASL_SSL listener and a mutual-TLS one."""

import base64
import json
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import trustme
from confluent_kafka.admin import (
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)
from cryptography.hazmat.primitives import serialization

from gridsentry.engine.kafka.client.cluster import Cluster
from gridsentry.engine.kafka.local.broker import LocalBroker, Quorum, free_port

PASSWORD = "pässword: s3cret"
_MODULE = "org.apache.kafka.common.security"


def token_for(user):
    """An unsigned one, which Kafka's own validator takes."""
    parts = ({"alg": "none"}, {"sub": user, "iat": time.time() - 5, "exp": time.time() + 3600})
    encoded = (base64.urlsafe_b64encode(json.dumps(part).encode()) for part in parts)
    return b".".join(part.rstrip(b"=") for part in encoded).decode() + "."


def _pkcs8(issued, password=None):
    key = serialization.load_pem_private_key(issued.private_key_pem.bytes(), None)
    lock = (
        serialization.BestAvailableEncryption(password)
        if password
        else serialization.NoEncryption()
    )
    return key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, lock)


@dataclass
class SecureBroker:
    """Its plain listener is the administrator's."""

    folder: Path
    authority: trustme.CA
    admin: str
    sasl: str
    mutual: str

    def settings(self, **settings):
        named = {"CA": self.folder / "ca.pem", **settings}
        return {f"GRIDSENTRY_KAFKA_{name}": str(value) for name, value in named.items()}

    def scram(self, user):
        kind = ScramCredentialInfo(ScramMechanism.SCRAM_SHA_512, 4096)
        added = [UserScramCredentialUpsertion(user, kind, PASSWORD.encode())]
        cluster = Cluster(self.admin)
        cluster.admin.alter_user_scram_credentials(added)[user].result()
        (self.folder / "password").write_text(PASSWORD + "\n", encoding="utf-8")
        return self.settings(
            SASL="scram-sha-512", USERNAME=user, PASSWORD_FILE=self.folder / "password"
        )

    def certificate(self, user):
        issued, path = (
            self.authority.issue_cert(f"{user}.test", common_name=user),
            self.folder / user,
        )
        path.with_suffix(".key").write_bytes(_pkcs8(issued, b"key secret"))
        issued.cert_chain_pems[0].write_to_path(path)
        return self.settings(CERT=path, KEY=path.with_suffix(".key"), KEY_PASSWORD="key secret")


@contextmanager
def secure_broker(folder):
    authority, quorum = trustme.CA(), Quorum((free_port(),))
    issued = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(folder / "ca.pem")
    (folder / "broker.pem").write_bytes(_pkcs8(issued) + issued.cert_chain_pems[0].bytes())
    ports = {name: free_port() for name in ("PLAINTEXT", "SASL_SSL", "SSL")}
    listeners = ",".join(f"{name}://127.0.0.1:{port}" for name, port in ports.items())
    logins = {
        "plain": 'plain.PlainLoginModule required user_plain="plain secret"',
        "scram-sha-512": "scram.ScramLoginModule required",
        "oauthbearer": "oauthbearer.OAuthBearerLoginModule required"
        ' unsecuredLoginStringClaim_sub="broker"',
    }
    properties = {
        "listeners": f"{listeners},CONTROLLER://127.0.0.1:{quorum.ports[0]}",
        "advertised.listeners": listeners,
        "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,"
        + ",".join(f"{n}:{n}" for n in ports),
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "broker.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": folder / "ca.pem",
        "ssl.principal.mapping.rules": "RULE:^.*CN=([^,]*).*$/$1/",
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": ",".join(logins).upper(),
        **{
            f"listener.name.sasl_ssl.{k}.sasl.jaas.config": f"{_MODULE}.{v};"
            for k, v in logins.items()
        },
    }
    broker = LocalBroker(folder, ports["PLAINTEXT"], quorum, properties=properties)
    try:
        broker.launch()
        broker.wait_until_ready()
        yield SecureBroker(folder, authority, *(f"127.0.0.1:{port}" for port in ports.values()))
    finally:
        broker.stop()
