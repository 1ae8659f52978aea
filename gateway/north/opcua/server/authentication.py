"""Finds out who a client's identity token stands for (Part 4, 7.41)."""

import asyncio
import hmac
import logging
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.crypto import uacrypto

from gateway.mapping.passwords import is_password
from gateway.model import Role
from gateway.north.opcua.ipc import Setup
from gateway.north.opcua.server.certificates import Identity
from gateway.north.opcua.server.connections import Connection
from gateway.north.opcua.server.encoding import Fault, Status

_DECRYPTERS = {
    "http://www.w3.org/2001/04/xmlenc#rsa-oaep": uacrypto.decrypt_rsa_oaep,
    "http://opcfoundation.org/UA/security/rsa-oaep-sha2-256": uacrypto.decrypt_rsa_oaep_sha256,
}
_MAX_SECRET = 2048
_LENGTH_FIELD = 4

log = logging.getLogger(__name__)


class User(NamedTuple):
    name: str
    role: Role


class Authenticator:
    def __init__(self, setup: Setup, identity: Identity) -> None:
        self._anonymous = setup.anonymous
        self._key = identity.key
        self._users = {name: User(name, role) for name, _, role in setup.users}
        self._hashes = {name: hashed for name, hashed, _ in setup.users}
        self._thread = ThreadPoolExecutor(1)  # One hash at a time, which also limits the rate of guessing.

    async def identify(self, token: Any, nonce: bytes, connection: Connection) -> User | None:
        """Returns None for an anonymous client. Raises Fault if the client is not allowed in."""
        if isinstance(token, ua.UserNameIdentityToken):
            name, password = token.UserName or "", self._password(token, nonce, connection)
            loop = asyncio.get_running_loop()
            if not await loop.run_in_executor(self._thread, is_password, self._hashes, name, password):
                log.warning("the client at %s gave a wrong user name or password", connection.address)
                raise Fault(Status.BadUserAccessDenied)
            return self._users[name]
        is_empty = isinstance(token, ua.ExtensionObject) and not token
        if self._anonymous and (is_empty or isinstance(token, ua.AnonymousIdentityToken)):
            return None
        raise Fault(Status.BadIdentityTokenRejected)

    def _password(self, token: ua.UserNameIdentityToken, nonce: bytes, connection: Connection) -> str:
        secret: bytes = token.Password or b""
        if len(secret) > _MAX_SECRET:
            raise Fault(Status.BadIdentityTokenInvalid)
        if not token.EncryptionAlgorithm:
            if connection.policy.Mode != ua.MessageSecurityMode.SignAndEncrypt:
                raise Fault(Status.BadIdentityTokenRejected)
            return secret.decode(errors="replace")
        block = self._key.key_size // 8
        try:
            decrypt = _DECRYPTERS[token.EncryptionAlgorithm]
            plain = b"".join(decrypt(self._key, secret[at : at + block]) for at in range(0, len(secret), block))
        except (KeyError, ValueError):
            raise Fault(Status.BadIdentityTokenInvalid) from None
        plain = plain[_LENGTH_FIELD:][: int.from_bytes(plain[:_LENGTH_FIELD], "little")]
        # The nonce prevents the replay of a captured token.
        if not hmac.compare_digest(plain[-len(nonce) :], nonce):
            raise Fault(Status.BadIdentityTokenInvalid)
        return plain[: -len(nonce)].decode(errors="replace")
