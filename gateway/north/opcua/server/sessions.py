"""A session (Part 4, 5.7), and a request that was made in one."""

import os
import time
from dataclasses import dataclass

from asyncua import ua

from gateway.north.opcua.server.authentication import User
from gateway.north.opcua.server.connections import Connection
from gateway.north.opcua.server.nodes import MEMBER_NAMESPACE
from gateway.north.opcua.server.requests import Request
from gateway.north.opcua.server.subscriptions import PublishQueue

NONCE_BYTES = 32


class Session:
    def __init__(self, connection: Connection, timeout: float) -> None:
        self.token = ua.NodeId(os.urandom(NONCE_BYTES), MEMBER_NAMESPACE)
        self.nonce = os.urandom(NONCE_BYTES)
        self.connection: Connection | None = connection
        self.security = (connection.certificate, connection.policy.URI, connection.policy.Mode)
        self.timeout = timeout
        self.last_request_at = time.monotonic()
        self.activated = False
        self.failed_sign_ins = 0
        self.user: User | None = None
        self.may_write = False
        """For the access levels that the client is shown. The gateway's command gate decides on each command."""
        self.publish_queue = PublishQueue()

    @property
    def owner(self) -> object:
        """Who may take over its subscriptions: the same user, or an anonymous client with the same certificate."""
        return self.user.name if self.user else self.security[0]


@dataclass(slots=True)
class SessionRequest(Request):
    session: Session

    @classmethod
    def of(cls, request: Request, session: Session) -> "SessionRequest":
        return cls(request.connection, request.number, request.header, request.response_id, request.arrived, session)
