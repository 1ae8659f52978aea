import pytest

from gateway.core.health import Traffic
from gateway.service.support.traffic import MAX_HALF, RecentTraffic, as_trace, unpack

MARK = b"\x70\x05\x01"


def recorded(*chunks):
    recent = RecentTraffic()
    for time, (direction, data) in enumerate(chunks):
        recent(Traffic(time, direction, data))
    return recent.packed()


def test_only_the_newest_traffic_is_kept():
    packed = recorded(*((">", number.to_bytes(2)) for number in range(10_000)))
    numbers = [int.from_bytes(chunk.data) for chunk in unpack(packed)]
    assert MAX_HALF <= len(packed) < 2 * MAX_HALF + 100
    assert numbers == list(range(numbers[0], 10_000))


@pytest.mark.parametrize("size", [1, 2, 5, 100])
def test_a_password_is_left_out_however_it_is_cut(size):
    stream = b"\x11" * 100 + MARK + b"\xee" * 6 + b"\x22" * 200
    pieces = [(None, stream[at : at + size]) for at in range(0, len(stream), size)]
    lines = as_trace(recorded(*pieces), [MARK]).splitlines()[1:]
    kept = b"".join(bytes.fromhex(line.partition("?")[2]) for line in lines)
    assert (kept[:100], b"\xee" in kept, kept[-100:]) == (b"\x11" * 100, False, b"\x22" * 100)


def test_a_password_whose_start_is_forgotten_is_left_out_too():
    packed = recorded((None, bytes(MAX_HALF) + MARK), (None, b"\xee" * 6), (None, bytes(MAX_HALF)), (None, b"\x22"))
    assert next(unpack(packed)).data == b"\xee" * 6
    assert "ee" not in as_trace(packed, [MARK])
