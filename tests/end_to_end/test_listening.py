"""Listen mode on a real master's traffic, read back by other projects' clients."""

import asyncio
import json
import os
import tty
from contextlib import asynccontextmanager

import pytest

from tests.rig.capture import VALUES, check_modbus, check_mqtt, check_opcua, listening_site, values_heard
from tests.rig.machine import capture, free_port, until
from tests.rig.process import GatewayProcess, oldwire, write_site


def bare_bytes():
    lines = capture("bsap-controlwave.trace").read_text().splitlines()
    return b"".join(bytes.fromhex(line.split(maxsplit=2)[2]) for line in lines if not line.startswith("#"))


def pieces():
    """Cut with no regard to frames."""
    data = bare_bytes()
    return [data[start : start + 97] for start in range(0, len(data), 97)]


@asynccontextmanager
async def replayed():
    yield f"replay://{capture('bsap-controlwave.pcapng')}?speed=100", lambda: asyncio.sleep(0)


@asynccontextmanager
async def on_a_serial_port():
    far, near = os.openpty()
    tty.setraw(near)
    os.set_blocking(far, False)

    async def play():
        for piece in pieces():
            await asyncio.sleep(0.002)
            os.write(far, piece)

    try:
        yield os.ttyname(near), play
        with pytest.raises(BlockingIOError):  # it transmitted nothing
            os.read(far, 1)
    finally:
        os.close(far)
        os.close(near)


@asynccontextmanager
async def on_a_socket():
    connections = asyncio.Queue()

    async def play():
        reader, writer = await connections.get()
        connections.put_nowait((reader, writer))
        for piece in pieces():
            writer.write(piece)
            await asyncio.sleep(0.002)

    async with await asyncio.start_server(lambda *ends: connections.put_nowait(ends), "127.0.0.1") as server:
        yield f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}", play
        reader, writer = await connections.get()
        assert await reader.read() == b""
        writer.close()


@pytest.mark.parametrize("source", [replayed, on_a_serial_port, on_a_socket])
async def test_the_captures_values_reach_all_three_northbounds(tmp_path, broker, source):
    opcua, modbus = free_port(), free_port()
    heard = await broker.subscribe()
    async with source() as (port, play):
        site = write_site(tmp_path, **listening_site(port, broker, opcua, modbus))
        async with GatewayProcess(site) as gateway:
            await until(lambda: " is open" in gateway.log)
            await play()
            await check_mqtt(heard)
            await check_modbus(modbus)
            await check_opcua(opcua)


async def test_with_no_devices_each_signal_is_named_as_on_the_wire(tmp_path, broker):
    heard = await broker.subscribe()
    async with replayed() as (port, _):
        line = {"name": "wells", "port": port, "protocol": "bsap", "mode": "listen"}
        async with GatewayProcess(write_site(tmp_path, lines=[line], mqtt={"url": broker.url})):
            await until(lambda: values_heard(heard) == VALUES)


@pytest.mark.parametrize("name", ["bsap-controlwave.pcapng", "bsap-controlwave.trace"])
async def test_decode_explains_every_frame(name):
    ended = await oldwire("decode", "--protocol", "bsap", "--json", capture(name))
    assert [json.loads(line)["crc_ok"] for line in ended.stdout.splitlines()] == [True] * 2400
