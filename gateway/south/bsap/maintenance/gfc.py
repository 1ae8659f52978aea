"""Resets a GFC 3308, and reads and sets its clock and its address."""

from datetime import datetime, tzinfo

from gateway.core.command_handler import Failed
from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.errors import BadFieldError
from gateway.protocols.bsap.maintenance.gfc import ChangeAddress, ReadClock, Reset, SetClock
from gateway.south.bsap.maintenance.clock import true_time
from gateway.south.bsap.node import MessageNode
from gateway.south.commands import one_attempt
from gateway.south.exchange import NoReply

CLOCK_TOLERANCE = 2.0
"""It is set, and shown, in whole seconds."""


async def reset(node: MessageNode, *, diagnostics: bool) -> None:
    """A GFC that resets does not answer, so silence is the best that can be had."""
    asking = Reset(diagnostics)
    confirming = Reset(
        diagnostics, asking.decode_response(await node.request(Function.RDB_EXTENSIONS, asking.encode()))
    )
    with one_attempt("See whether the node has reset before you try again.") as attempt:
        try:
            response = await node.request(Function.RDB_EXTENSIONS, confirming.encode(), attempt=attempt)
        except NoReply:
            return
        confirming.decode_response(response)
        raise BadFieldError("it is a new confirmation code, and a reset has no response")


async def read_clock(node: MessageNode) -> datetime:
    return ReadClock().decode_response(await node.request(Function.RDB_EXTENSIONS, ReadClock().encode()))


async def set_clock(node: MessageNode, zone: tzinfo) -> datetime:
    """Returns what the clock then shows. The request has no response, so reading it back is the only proof."""

    def face() -> datetime:
        return datetime.fromtimestamp(true_time(), zone).replace(tzinfo=None)

    sent = face()
    with one_attempt("It is safe to try again.") as attempt:
        await node.send(Function.RDB_EXTENSIONS, SetClock(sent.date(), sent.time()).encode(), attempt=attempt)
        shown = await read_clock(node)
    if max(sent - shown, shown - face()).total_seconds() > CLOCK_TOLERANCE:
        raise Failed(f"the node has ignored the request: its clock shows {shown}")
    return shown


async def change_address(node: MessageNode, address: int) -> None:
    request = ChangeAddress(address)
    with one_attempt("Try the node at both addresses.") as attempt:
        request.decode_response(await node.request(Function.RDB_EXTENSIONS, request.encode(), attempt=attempt))
