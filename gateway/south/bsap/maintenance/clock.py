"""Sets a node's clock and routing table once."""

import time
from dataclasses import replace
from datetime import tzinfo

from gateway.core.clock import EARLIEST_TRUE_TIME
from gateway.core.command_handler import Refused
from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.errors import RefusedError
from gateway.protocols.bsap.julian import JulianTime
from gateway.protocols.bsap.routing import RoutingTable, TimeSync
from gateway.south.bsap.node import MessageNode
from gateway.south.bsap.routes import held_table
from gateway.south.bsap.table_sender import sync_with_own_time
from gateway.south.commands import one_attempt


def true_time() -> float:
    if (now := time.time()) < EARLIEST_TRUE_TIME:
        raise Refused("this computer's own clock has not been set")
    return now


async def table_to_keep(node: MessageNode) -> RoutingTable:
    """A time sync always carries a table, and the node's own is the one that changes nothing."""
    try:
        table = await held_table(node)
    except RefusedError:
        table = None
    if table is None:
        raise Refused("the node has no routing table, or cannot show it. Give one with --netfile or --levels.")
    return table


async def sync_time(node: MessageNode, zone: tzinfo, table: RoutingTable, version: int | None = None) -> TimeSync:
    sync = TimeSync(JulianTime.from_unix(true_time(), zone), replace(table, version=version or table.version))
    return await _send(node, sync)


async def send_table(node: MessageNode, table: RoutingTable, version: int | None = None) -> TimeSync:
    """With the node's own time."""
    return await _send(node, await sync_with_own_time(node, replace(table, version=version or table.version)))


async def _send(node: MessageNode, sync: TimeSync) -> TimeSync:
    with one_attempt("It is safe to try again.") as attempt:
        await node.send(Function.TIME_SYNC, sync.encode(), attempt=attempt)
    return sync
