"""Reads and writes of an RTU's ordinal blocks, of any length."""

from gateway.protocols.cooper2179 import messages as m
from gateway.protocols.cooper2179.errors import RefusedError
from gateway.protocols.cooper2179.frames import Reply, Request
from gateway.south.cooper2179.client import RtuClient
from gateway.south.exchange import Exchange, NoReply
from gateway.south.scheduler import Priority

READ_SIZE = m.MAX_READ - 1
"""Even, so that no 16-bit register is read in two halves."""


async def read_block(client: RtuClient, ordinal: int, offset: int, count: int, priority: Priority) -> bytes:
    end = offset + count
    messages = (m.ReadMemory(ordinal, at, min(READ_SIZE, end - at)) for at in range(offset, end, READ_SIZE))
    return b"".join([await client.read(message, priority) for message in messages])


async def write_block(client: RtuClient, ordinal: int, offset: int, content: bytes, priority: Priority) -> None:
    for at in range(0, len(content), Request.MAX_DATA):
        execute = m.ExecuteWrite(content[at : at + Request.MAX_DATA])
        reply = await _write(client, m.BeginWrite(ordinal, offset + at), execute, priority)
        if reply.nop:
            written = f", after {at} bytes had been written" if at else ""
            raise RefusedError(execute.refusal(reply) + written)


async def _write(client: RtuClient, begin: m.BeginWrite, execute: m.ExecuteWrite, priority: Priority) -> Reply:
    """Writing the same bytes twice does no harm, so the pair is retried."""

    async def procedure(exchange: Exchange) -> Reply:
        await client.send(exchange, begin)
        reply = await client.transact(exchange, execute)
        if reply.rst:
            raise NoReply(f"the RTU answered RST to '{execute}': it had missed the start of the write")
        return reply

    return await client.hold(lambda: execute, procedure, priority)
