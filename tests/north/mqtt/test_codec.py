"""The codec, against bytes laid out from the OASIS standard. Mosquitto judges the rest in the other tests."""

import sys
from contextlib import suppress
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.north.mqtt import packets
from gateway.north.mqtt.codec import Codec
from gateway.north.mqtt.packets import ConnAck, Delivery, Disconnect, Message, PingResp, PubAck, SubAck, Version

STREAM = {
    "20 02 00 01": ConnAck(0x84),
    "20 1c 00 00 19 22000a 1200026964 26 00016b 00016b 210014 2700000800 2500": ConnAck(0, 20, 2048, None, False),
    "40 02 0102": PubAck(258, 0),
    "40 04 0007 87 00": PubAck(7, 0x87),
    "40 03 0008 95": PubAck(8, 0x95),
    "90 05 ffff 00 01 87": SubAck(b"\x01\x87"),
    "33 0b 0003 612f62 000a 02 0101 35": Delivery("a/b", b"5", True, 10),
    "d0 00": PingResp(),
    "e0 01 8e": Disconnect(0x8E),
}


def connected(version=Version.V5):
    codec = Codec(version, "id")
    codec.connect(30, Message(b"w", b"x", retain=True), None, None)
    return codec


def read(data, cuts=(), version=Version.V5):
    codec = connected(version)
    edges = [0, *sorted(cuts), len(data)]
    found = [packet for start, end in pairwise(edges) for packet in codec.feed(data[start:end])]
    return [single for packet in found for single in one_by_one(packet)]


def one_by_one(packet):
    return [PubAck(number, 0) for number in packet.packet_ids] if isinstance(packet, packets.Accepted) else [packet]


def test_paho_writes_to_our_buffer_and_opens_no_socket():
    """This fails if a new paho ignores the one private method that the codec overrides."""
    assert connected(Version.V3_1_1).outgoing == bytes.fromhex(
        "10 14 0004 4d515454 04 2e 001e 0002 6964 0001 77 0001 78"
    )


@pytest.mark.parametrize(("length", "encoded"), [(127, "7f"), (128, "8001"), (16_383, "ff7f"), (16_384, "808001")])
def test_lengths_are_those_of_the_standards_table(length, encoded):
    data = bytes.fromhex(f"30 {encoded} 0001 74 00") + bytes(length - 4)
    assert read(data, cuts=[2]) == [Delivery("t", bytes(length - 4), False)]


@given(st.lists(st.integers(0, 80), max_size=10))
def test_packets_are_read_however_the_stream_is_cut(cuts):
    assert read(bytes.fromhex("".join(STREAM)), cuts) == list(STREAM.values())


@given(st.sampled_from(Version), st.integers(0, 400_000), st.lists(st.integers(0, 400_000), max_size=5))
def test_an_oversized_payload_is_passed_over_and_the_next_packet_is_read(version, size, cuts):
    sender = connected(version)
    sender.outgoing.clear()
    sender.publish(b"t", bytes(size), 1, retain=False)
    payload = bytes(size) if size <= packets.MAX_DELIVERY_BYTES else None
    data = bytes(sender.outgoing) + bytes.fromhex("40020001")
    assert read(data, cuts, version) == [Delivery("t", payload, False, 1), PubAck(1, 0)]


def test_a_row_of_acceptances_is_read_at_once_and_ends_at_a_refusal():
    data = bytes.fromhex("40 02 4002  40 03 0a0a 10  40 04 0040 00 00  40 03 0004 87  40 02 0005")
    assert list(connected().feed(data)) == [packets.Accepted([0x4002, 0x0A0A, 0x40]), PubAck(4, 0x87), PubAck(5, 0)]


def test_a_huge_delivery_is_refused_before_it_has_all_arrived():
    assert read(bytes.fromhex("30 ffffff7f 0001 74 00") + bytes(150_000)) == [Delivery("t", None, False)]


def test_a_delivery_is_acknowledged():
    codec = connected()
    codec.outgoing.clear()
    list(codec.feed(bytes.fromhex("32 07 0001 74 010a 00 35")))
    assert codec.outgoing == bytes.fromhex("40 02 010a")


@given(st.sampled_from(Version), st.integers(0, 255), st.binary(max_size=40), st.binary(max_size=8))
def test_garbage_gives_packets_or_the_one_error(version, first, body, rest):
    with suppress(packets.MalformedPacket):
        found = read(bytes((first, len(body))) + body + rest, version=version)
        assert found
        assert all(isinstance(packet, packets.Packet) for packet in found)


def test_paho_keeps_no_message_that_it_has_written():
    codec, payload = connected(), bytes(100)
    references = sys.getrefcount(payload)
    for _ in range(30):
        codec.publish(b"t", payload, 1, retain=False)
    assert sys.getrefcount(payload) > references
    assert codec.outgoing.count(b"\x00" + payload) == 30
    assert sys.getrefcount(payload) == references


def test_packet_ids_go_on_after_paho_has_dropped_its_messages():
    codec = connected()
    codec.outgoing.clear()
    assert codec.publish(b"t", b"a", 1, retain=False) == 1
    assert codec.outgoing == bytes.fromhex("32 07 0001 74 0001 00 61")
    assert codec.publish(b"t", b"b", 1, retain=False) == 2


def test_a_ping_follows_the_messages_that_it_is_to_confirm():
    codec = connected()
    codec.outgoing.clear()
    codec.publish(b"t", b"a", 0, retain=False)
    codec.ping()
    assert codec.outgoing == bytes.fromhex("30 05 0001 74 00 61  c0 00")
