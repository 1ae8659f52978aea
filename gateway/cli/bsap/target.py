"""The options that pick a node, which every `oldwire bsap` command has, and the connection to that node."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gateway.cli.bsap.rdb_target import RdbTarget, checked_keys
from gateway.cli.line_options import fail
from gateway.protocols.errors import ProtocolError

if TYPE_CHECKING:
    from gateway.mapping.site import LineConfig
    from gateway.south.bsap.maintenance.remote import RemoteNode
    from gateway.south.bsap.node import Node


def _node_option(text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, **settings)


@dataclass(frozen=True, kw_only=True, repr=False)
class Target(RdbTarget):
    PROTOCOL = "bsap"

    address: Annotated[str, _node_option("Its local address, or a path such as 3/12.", "--address", "-a")] = "1"
    group: Annotated[int, _node_option("Its group in expanded BSAP.", min=0, max=127)] = 0
    netfile: Annotated[
        Path | None, _node_option("The network's NETFILE.DAT. Default: a path goes by the table in its first node.")
    ] = None
    levels: Annotated[str | None, _node_option("Or the highest address of each level, as in 127,31,7.")] = None

    @property
    def is_local(self) -> bool:
        return "/" not in self.address

    def require_local(self, reason: str) -> None:
        if not self.is_local:
            fail(f"{reason}: --address cannot be a path.", 2)

    @asynccontextmanager
    async def connect(self) -> "AsyncIterator[Node | RemoteNode]":
        """Sets no clock, and leaves the node's alarms in the node."""
        from gateway.south.bsap.maintenance.remote import RemoteNode
        from gateway.south.bsap.one_off import reach
        from gateway.south.maintenance.remote import RemoteChannel

        async with self.open_line() as channel:
            if isinstance(channel, RemoteChannel):
                yield await RemoteNode.reach(channel)
                return
            async with reach(channel) as node:
                yield node

    def describe_error(self, error: ProtocolError) -> str:
        return f"node {self.address}: {error}"

    def line(self) -> "LineConfig":
        from gateway.south.bsap.settings import NAME, RULES, DeviceKeys, LineKeys

        line = super().line()
        keys = checked_keys(
            DeviceKeys,
            address=self.address,
            group=self.group,
            security_level=self.security_level,
            password=self.password,
        )
        network = checked_keys(LineKeys, netfile=self.netfile, levels=self.levels and self.levels.split(","))
        device = replace(line.defaults, name="the node", options=keys)
        line = replace(line, defaults=device, devices=(device,), options={NAME: network})
        for objection in RULES.review(line):
            if not objection.warning:
                fail(objection.message, 2)
        return line
