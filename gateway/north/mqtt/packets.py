"""What passes between the gateway and a broker, as plain values. `codec.py` turns them into bytes and back."""

from enum import IntEnum
from typing import NamedTuple

MAX_PACKET_BYTES = 268_435_455
MAX_TOPIC_LENGTH = 0xFFFF
MAX_DELIVERY_BYTES = 16_384


class Version(IntEnum):
    """As the protocol level in CONNECT."""

    V3_1_1 = 4
    V5 = 5


class MalformedPacket(Exception):
    """What came is not MQTT, so nothing after it can be read."""


class Message(NamedTuple):
    topic: bytes
    payload: bytes
    retain: bool = False


class ConnAck(NamedTuple):
    code: int
    """As in MQTT 5, whichever version is spoken."""
    receive_maximum: int = 0xFFFF
    max_packet_bytes: int = MAX_PACKET_BYTES
    keepalive: int | None = None
    retain_available: bool = True


class Delivery(NamedTuple):
    """A PUBLISH from the broker."""

    topic: str
    payload: bytes | None
    """None where it was too large to keep."""
    retained: bool
    packet_id: int | None = None
    is_retry: bool = False
    """The DUP flag."""


class Accepted(NamedTuple):
    """A row of PUBACKs that all say yes, read at once. A busy site gets thousands each second."""

    packet_ids: list[int]


class PubAck(NamedTuple):
    packet_id: int
    code: int


class SubAck(NamedTuple):
    codes: bytes


class PingResp(NamedTuple):
    pass


class Disconnect(NamedTuple):
    code: int


Packet = ConnAck | Accepted | Delivery | PubAck | SubAck | PingResp | Disconnect
