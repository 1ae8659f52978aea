"""paho-mqtt for one connection, with memory buffers in place of its socket: bytes in, packets out, and no I/O.

paho's own socket cannot be used. It blocks while it connects, tries a name's addresses one after another, and reads a
delivery of any size into memory. Section numbers are those of the OASIS standard, MQTT Version 5.0.
"""

import os
import re
from collections.abc import Iterator, Sequence
from io import BytesIO
from typing import Any

from paho.mqtt.client import Client, DisconnectFlags, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from gateway.north.mqtt.packets import (
    MAX_DELIVERY_BYTES,
    MAX_PACKET_BYTES,
    MAX_TOPIC_LENGTH,
    Accepted,
    ConnAck,
    Delivery,
    Disconnect,
    MalformedPacket,
    Message,
    Packet,
    PingResp,
    PubAck,
    SubAck,
    Version,
)
from gateway.north.mqtt.reasons import CODES_OF_3_1_1

_MAX_INCOMING_BYTES = MAX_DELIVERY_BYTES + 2 * MAX_TOPIC_LENGTH
"""A payload, a topic and properties."""
_PINGREQ = b"\xc0\x00"
_DISCONNECT_WITH_WILL = 0x04
_KINDS = {
    *(PacketTypes.CONNACK, PacketTypes.PUBLISH, PacketTypes.PUBACK),
    *(PacketTypes.SUBACK, PacketTypes.PINGRESP, PacketTypes.DISCONNECT),
}
"""The packets that a broker may send to a client that uses QoS 0 and 1."""
_ACCEPTANCE = re.compile(rb"\x40(?=.(..))(?:\x02..|\x03..[\x00\x10]|\x04..[\x00\x10]\x00)", re.DOTALL)
"""A PUBACK with no code, "success" or "no matching subscribers" (3.4.2). Its group is the packet id."""
_ACCEPTANCES = re.compile(b"(?:%b)+" % _ACCEPTANCE.pattern, re.DOTALL)


class _MemorySocket:
    def __init__(self, outgoing: bytearray) -> None:
        self.incoming = BytesIO()
        self._outgoing = outgoing

    def recv(self, size: int) -> bytes:
        if data := self.incoming.read(size):
            return data
        raise BlockingIOError

    def send(self, data: bytes) -> int:
        self._outgoing += data
        return len(data)

    def setblocking(self, flag: bool) -> None:
        """It never blocks."""

    def close(self) -> None:
        """The real socket belongs to the stream."""


class _MemoryClient(Client):
    """paho has no public way to take a socket, so this overrides one private method.

    The only other way is a relay on a listening socket, which any local process could connect to.
    Should a later paho not call it, `connect` tries the null device as a Unix socket, and fails at once.
    """

    def __init__(self, socket: _MemorySocket, client_id: str, version: Version) -> None:
        protocol = MQTTProtocolVersion(version)
        super().__init__(
            CallbackAPIVersion.VERSION2, client_id, protocol=protocol, transport="unix", reconnect_on_failure=False
        )
        self._memory_socket = socket

    def _create_socket(self) -> Any:
        return self._memory_socket


class Codec:
    """Each request adds its bytes to `outgoing`, which the caller sends and empties. The session is clean."""

    def __init__(self, version: Version, client_id: str) -> None:
        self.version = version
        self._outgoing = bytearray()
        self._socket = _MemorySocket(self._outgoing)
        self._client = client = _MemoryClient(self._socket, client_id, version)
        client.max_inflight_messages = 0  # The connection keeps the window, since paho ignores Receive Maximum.
        client.on_connect, client.on_disconnect = _on_connect, _on_disconnect
        client.on_subscribe, client.on_message = _on_subscribe, _on_message
        client.on_socket_register_write = lambda *_: None  # With this set, paho queues its packets until `loop_write`.
        self._unfinished = b""
        self._to_skip = 0

    @property
    def outgoing(self) -> bytearray:
        if self._client.want_write():
            self._client.loop_write()
            # paho would keep each message to send it again, which is the journal's job.
            self._client.drop_out_messages()
        return self._outgoing

    def connect(self, keepalive: int, will: Message, username: str | None, password: str | None) -> None:
        self._client.will_set(will.topic.decode(), will.payload, qos=1, retain=will.retain)
        self._client.username_pw_set(username, password)
        self._client.connect(os.devnull, keepalive=keepalive)

    def publish(self, topic: bytes, payload: bytes, qos: int, *, retain: bool) -> int:
        """Returns the packet id."""
        return self._client.publish(topic.decode(), payload, qos, retain).mid

    def subscribe(self, filters: Sequence[bytes]) -> None:
        """At QoS 1. Only MQTT 5 can ask to see the retain flag of a message that is sent while we listen (3.8.3.1)."""
        options: Any = SubscribeOptions(qos=1, retainAsPublished=True) if self.version is Version.V5 else 1
        self._client.subscribe([(topic.decode(), options) for topic in filters])

    def ping(self) -> None:
        """paho pings only on its own timer, and does not report the answer."""
        self.outgoing.extend(_PINGREQ)

    def disconnect(self, *, with_will: bool) -> None:
        """Only MQTT 5 can ask for the will to be sent all the same."""
        asks = with_will and self.version is Version.V5
        self._client.disconnect(ReasonCode(PacketTypes.DISCONNECT, identifier=_DISCONNECT_WITH_WILL) if asks else None)

    def feed(self, data: bytes) -> Iterator[Packet]:
        """Takes the next bytes from the broker, cut anywhere."""
        if not (self._to_skip or self._unfinished) and (run := _ACCEPTANCES.match(data)):
            data = data[run.end() :]
            yield Accepted(list(map(int.from_bytes, _ACCEPTANCE.findall(run[0]))))
        for header, body in self._whole_packets(data):
            match header[0] >> 4:
                case PacketTypes.PUBACK if len(body) >= 2:
                    # paho rejects the code "packet too large", which mosquitto sends here. It also takes three times
                    # as long to read a PUBACK as to write the PUBLISH.
                    yield PubAck(body[0] << 8 | body[1], body[2] if len(body) > 2 else 0)
                case PacketTypes.PINGRESP:
                    yield PingResp()
                case PacketTypes.CONNACK if len(body) == 2 and body[1] in CODES_OF_3_1_1:
                    # A broker that has only 3.1.1 refuses in that version's form, whichever version was asked for.
                    yield ConnAck(CODES_OF_3_1_1[body[1]])
                case _:
                    yield from self._decode(header + body)

    def _whole_packets(self, data: bytes) -> Iterator[tuple[bytes, bytes]]:
        """Each packet's fixed header and body. One that is too large is reported early, and skipped as it arrives."""
        skipped = min(self._to_skip, len(data))
        self._to_skip -= skipped
        buffer, start = self._unfinished + data[skipped:], 0
        while len(buffer) - start >= 2:
            if buffer[start] >> 4 not in _KINDS:
                raise MalformedPacket(f"a packet begins with {buffer[start]:#04x}")
            length, size = buffer[start + 1], 1
            if length >= 0x80:
                try:
                    length, size = _remaining_length(buffer[start + 1 : start + 5])
                except IndexError:
                    break
            body = start + 1 + size
            if body + min(length, _MAX_INCOMING_BYTES) > len(buffer):
                break
            if length <= _MAX_INCOMING_BYTES:
                yield buffer[start:body], buffer[body : body + length]
            else:
                yield self._shortened(buffer[start], buffer[body : body + _MAX_INCOMING_BYTES])
            start = body + length
        self._to_skip += max(0, start - len(buffer))
        self._unfinished = buffer[start:]

    def _shortened(self, first: int, body: bytes) -> tuple[bytes, bytes]:
        """A PUBLISH with the same topic and packet id, no properties, and a payload that is just too large (3.3)."""
        if first >> 4 != PacketTypes.PUBLISH:
            raise MalformedPacket("a packet is too large")
        end_of_id = 2 + int.from_bytes(body[:2]) + (2 if first & 0x06 else 0)
        body = body[:end_of_id] + bytes(MAX_DELIVERY_BYTES + 2)
        size = len(body)  # At least 16,384 and below 2,097,152, so it takes three bytes (1.5.5).
        return bytes((first, size & 0x7F | 0x80, size >> 7 & 0x7F | 0x80, size >> 14)), body

    def _decode(self, packet: bytes) -> list[Packet]:
        decoded: list[Packet] = []
        self._client.user_data_set(decoded)  # The callbacks add to it.
        self._socket.incoming = BytesIO(packet)
        try:
            outcome = self._client.loop_read()
        except UnicodeDecodeError:
            raise MalformedPacket("a topic is not UTF-8") from None
        if outcome != MQTTErrorCode.MQTT_ERR_NO_CONN and not decoded:
            raise MalformedPacket("a packet is cut short or garbled")
        return decoded


def _on_connect(_: Client, decoded: list[Packet], __: object, code: ReasonCode, terms: Properties | None) -> None:
    decoded.append(
        ConnAck(
            code.value,
            getattr(terms, "ReceiveMaximum", 0xFFFF),
            getattr(terms, "MaximumPacketSize", MAX_PACKET_BYTES),
            getattr(terms, "ServerKeepAlive", None),
            bool(getattr(terms, "RetainAvailable", True)),
        )
    )


def _on_disconnect(_: Client, decoded: list[Packet], flags: DisconnectFlags, code: ReasonCode, __: object) -> None:
    if flags.is_disconnect_packet_from_server:
        decoded.append(Disconnect(code.value))


def _on_subscribe(_: Client, decoded: list[Packet], __: int, codes: list[ReasonCode], ___: object) -> None:
    decoded.append(SubAck(bytes(code.value for code in codes)))


def _on_message(_: Client, decoded: list[Packet], message: MQTTMessage) -> None:
    payload = bytes(message.payload) if len(message.payload) <= MAX_DELIVERY_BYTES else None
    packet_id = message.mid if message.qos else None
    decoded.append(Delivery(message.topic, payload, bool(message.retain), packet_id, bool(message.dup)))


def _remaining_length(field: bytes) -> tuple[int, int]:
    """The length, and how many bytes it takes (1.5.5). Raises IndexError if the field is not yet whole."""
    length = 0
    for index in range(4):
        length |= (field[index] & 0x7F) << 7 * index
        if field[index] < 0x80:
            return length, index + 1
    raise MalformedPacket("a length has more than four bytes")
