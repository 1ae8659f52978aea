"""The session services (Part 4, 5.7). A session outlives its connection, until it times out or its place is needed."""

import os
import time
from collections.abc import Iterator
from typing import Any
from uuid import uuid4

from asyncua import ua
from asyncua.common.utils import Buffer
from cryptography import x509
from cryptography.exceptions import InvalidSignature

from gateway.model import Sender, WritePolicy
from gateway.north.opcua.ipc import Setup
from gateway.north.opcua.server import limits
from gateway.north.opcua.server.authentication import Authenticator, User
from gateway.north.opcua.server.certificates import application_uris
from gateway.north.opcua.server.connections import Connection
from gateway.north.opcua.server.encoding import EMPTY, Fault, Status, byte_string, structure, uint32
from gateway.north.opcua.server.endpoints import Endpoints
from gateway.north.opcua.server.nodes import MEMBER_NAMESPACE
from gateway.north.opcua.server.requests import Request
from gateway.north.opcua.server.services import Service, SessionlessService
from gateway.north.opcua.server.sessions import NONCE_BYTES, Session

MIN_TIMEOUT, MAX_TIMEOUT = 10.0, 3600.0
MAX_FAILED_SIGN_INS = 3


class SessionServices:
    def __init__(self, setup: Setup, endpoints: Endpoints) -> None:
        self._setup = setup
        self._write_policy = WritePolicy(writes=setup.writes)
        self._endpoints = endpoints
        self._authenticator = Authenticator(setup, endpoints.identity)
        self._sessions: dict[ua.NodeId, Session] = {}

    def services(self) -> Iterator[Service | SessionlessService]:
        yield SessionlessService("CreateSession", self._create)
        yield SessionlessService("ActivateSession", self._activate)
        yield SessionlessService("CloseSession", self._close)
        yield Service("Cancel", lambda request, asked: uint32(0))  # A command in progress cannot be cancelled.

    @property
    def connected(self) -> int:
        return sum(1 for session in self._sessions.values() if session.activated and session.connection)

    def connections(self) -> set[Connection | None]:
        return {session.connection for session in self._sessions.values() if session.activated}

    def of(self, request: Request) -> Session:
        session = self._on_this_connection(request)
        if not session.activated:
            raise Fault(Status.BadSessionNotActivated)
        session.last_request_at = time.monotonic()
        return session

    def disconnect(self, connection: Connection) -> None:
        for session in [session for session in self._sessions.values() if session.connection is connection]:
            session.connection = None
            session.publish_queue.disconnect(Status.BadSecureChannelClosed)
            if not session.activated:
                self._end(session)

    def sweep(self) -> None:
        now = time.monotonic()
        for session in list(self._sessions.values()):
            # A client may be silent for as long as the server holds its Publish request.
            if now - session.last_request_at > session.timeout + session.publish_queue.max_publish_wait:
                self._end(session)

    def _on_this_connection(self, request: Request) -> Session:
        session = self._sessions.get(request.header.AuthenticationToken)
        if session is None:
            raise Fault(Status.BadSessionIdInvalid)
        if session.connection is not request.connection:
            raise Fault(Status.BadSecureChannelIdInvalid)
        return session

    def _create(self, request: Request, asked: Any) -> bytes:
        connection = request.connection
        signature = ua.SignatureData()
        if certificate := connection.certificate:
            _check_client(certificate, asked)
            signed = connection.policy.asymmetric_cryptography.signature(certificate + asked.ClientNonce)
            signature = ua.SignatureData(connection.policy.AsymmetricSignatureURI, signed)
        elif not self._setup.insecure:
            raise Fault(Status.BadSecurityPolicyRejected)
        self._make_room()
        timeout = min(MAX_TIMEOUT, max(MIN_TIMEOUT, asked.RequestedSessionTimeout / 1000))
        session = Session(connection, timeout)
        self._sessions[session.token] = session
        result = ua.CreateSessionResult(
            SessionId=ua.NodeId(uuid4(), MEMBER_NAMESPACE),
            AuthenticationToken=session.token,
            RevisedSessionTimeout=timeout * 1000,
            ServerNonce=session.nonce,
            ServerCertificate=self._endpoints.identity.der,
            ServerEndpoints=self._endpoints.describe(asked.EndpointUrl),
            ServerSignature=signature,
            MaxRequestMessageSize=limits.MAX_MESSAGE_BYTES,
        )
        return structure(result)

    def _make_room(self) -> None:
        if len(self._sessions) < limits.MAX_SESSIONS:
            return
        idle = [session for session in self._sessions.values() if not (session.activated and session.connection)]
        if not idle:
            raise Fault(Status.BadTooManySessions)
        self._end(min(idle, key=lambda session: session.last_request_at))

    async def _activate(self, request: Request, asked: Any) -> bytes:
        connection, token = request.connection, request.header.AuthenticationToken
        session = self._sessions.get(token)
        if session is None:
            raise Fault(Status.BadSessionIdInvalid)
        moves = session.connection is not connection
        same_client = session.security == (connection.certificate, connection.policy.URI, connection.policy.Mode)
        if moves and not (session.activated and same_client):
            raise Fault(Status.BadSecurityChecksFailed)
        if connection.certificate:
            self._verify(connection, session.nonce, asked.ClientSignature.Signature)
        user = await self._identify(session, asked.UserIdentityToken, connection)
        if token not in self._sessions:
            raise Fault(Status.BadSessionClosed)
        if moves and user != session.user:
            raise Fault(Status.BadIdentityChangeNotSupported)
        if moves:
            session.publish_queue.disconnect(Status.BadSecureChannelClosed)
        session.connection, session.user, session.activated = connection, user, True
        session.may_write = self._write_policy.allows(Sender(user.role if user else None))
        session.nonce, session.last_request_at = os.urandom(NONCE_BYTES), time.monotonic()
        session.publish_queue.connected = True
        connection.signed_in()
        return byte_string(session.nonce) + EMPTY + EMPTY

    async def _identify(self, session: Session, token: Any, connection: Connection) -> User | None:
        try:
            return await self._authenticator.identify(token, session.nonce, connection)
        except Fault:
            session.failed_sign_ins += 1
            if session.failed_sign_ins >= MAX_FAILED_SIGN_INS and not session.activated:
                self._end(session)
            raise

    def _verify(self, connection: Connection, nonce: bytes, signature: bytes | None) -> None:
        try:
            connection.policy.asymmetric_cryptography.verify(self._endpoints.identity.der + nonce, signature or b"")
        except InvalidSignature:
            raise Fault(Status.BadApplicationSignatureInvalid) from None

    def _close(self, request: Request, body: Buffer) -> bytes:
        self._end(self._on_this_connection(request), keep_subscriptions=bytes(body)[:1] == b"\0")
        return b""

    def _end(self, session: Session, *, keep_subscriptions: bool = True) -> None:
        """Subscriptions that are kept run on to the end of their lifetime, for a new session to take over."""
        self._sessions.pop(session.token, None)
        session.connection = None
        session.publish_queue.disconnect(Status.BadSessionClosed)
        if not keep_subscriptions:
            for subscription in list(session.publish_queue.subscriptions.values()):
                subscription.delete()


def _check_client(certificate: bytes, asked: Any) -> None:
    if not (asked.ClientCertificate or b"").startswith(certificate):  # Its issuers may follow it.
        raise Fault(Status.BadSecurityChecksFailed)
    if len(asked.ClientNonce or b"") < NONCE_BYTES:
        raise Fault(Status.BadNonceInvalid)
    if asked.ClientDescription.ApplicationUri not in application_uris(x509.load_der_x509_certificate(certificate)):
        raise Fault(Status.BadCertificateUriInvalid)
