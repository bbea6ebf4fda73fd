"""The client's side of a secure OPC UA session."""

from pathlib import Path
from urllib.parse import urlsplit

from asyncua import Client, ua
from asyncua.crypto import uacrypto
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from cryptography.hazmat.primitives.serialization import Encoding

from controller_service.fieldbus.certificates import Identity, Trust, password_from_environment
from controller_service.fieldbus.connection import LinkError
from controller_service.fieldbus.settings import Security


class Credentials:
    """Reads its files and secrets at once, so that a fault in them stops the start and not a reconnection."""

    def __init__(self, settings: Security, beside: Path) -> None:
        self._identity = Identity(beside / settings.certificate, beside / settings.key)
        self._trust = Trust(beside / settings.trusted)
        self._user = settings.user and (settings.user, password_from_environment())
        self._mode = ua.MessageSecurityMode.SignAndEncrypt if settings.encrypt else ua.MessageSecurityMode.Sign

    async def apply(self, client: Client, url: str) -> None:
        """Judges the server's certificate first: with a wrong one, asyncua would only time out."""
        policy = SecurityPolicyBasic256Sha256
        endpoints = await client.connect_and_get_server_endpoints()
        fitting = [e for e in endpoints if (e.SecurityPolicyUri, e.SecurityMode) == (policy.URI, self._mode)]
        if not fitting:
            offered = sorted({f"{e.SecurityPolicyUri.rpartition('#')[2]}/{e.SecurityMode.name}" for e in endpoints})
            raise LinkError(f"the server does not offer Basic256Sha256/{self._mode.name}, only {', '.join(offered)}")
        certificate = uacrypto.x509_from_der(fitting[0].ServerCertificate)
        if objection := self._trust.objection(certificate, urlsplit(url).hostname):
            raise LinkError(f"the server's {objection}")
        client.application_uri = self._identity.uri
        own, key, theirs = self._identity.certificate, self._identity.key, certificate.public_bytes(Encoding.DER)
        await client.set_security(policy, own, key, server_certificate=theirs, mode=self._mode)
        if self._user:
            client.set_user(self._user[0])
            client.set_password(self._user[1])
