"""`oldwire bsap-ip`: the commands of `oldwire bsap` that need only RDB, for a ControlWave's Ethernet port."""

import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.bsap.rdb_commands import rdb_commands
from gateway.cli.bsap.rdb_target import RdbTarget, checked_keys
from gateway.cli.line_options import fail
from gateway.cli.maintenance import command_group

if TYPE_CHECKING:
    from gateway.mapping.site import LineConfig
    from gateway.south.bsap.rdb.node import RdbNode

EXAMPLE_PORT = "udp://192.0.2.20:1234"


@dataclass(frozen=True, kw_only=True, repr=False)
class Target(RdbTarget):
    PROTOCOL = "bsap-ip"
    WITHOUT = ("baud", "parity", "rts", "station")

    port: Annotated[str, typer.Argument(help=f"The RTU, as in {EXAMPLE_PORT}.")]

    @classmethod
    def adapt_help(cls, text: str) -> str:
        text = text.replace("oldwire bsap ", "oldwire bsap-ip ").replace("/dev/ttyUSB0", EXAMPLE_PORT)
        return re.sub(r" --address \S+", "", text)

    def line(self) -> "LineConfig":
        from gateway.south.bsap_ip.settings import BAUD, RULES, DeviceKeys

        line = super().line()
        keys = checked_keys(DeviceKeys, security_level=self.security_level, password=self.password)
        port = replace(line.port, baud=BAUD, same_local_port=True)
        line = replace(line, port=port, turnaround=0.0, defaults=replace(line.defaults, name="the RTU", options=keys))
        for objection in RULES.review(line):
            fail(objection.message, 2)
        return line

    @asynccontextmanager
    async def connect(self) -> "AsyncIterator[RdbNode]":
        from gateway.south.bsap.maintenance.remote import RemoteRdbNode
        from gateway.south.bsap.rdb.access import sign_on
        from gateway.south.bsap_ip.node import Node, new_numbering
        from gateway.south.bsap_ip.settings import DeviceKeys
        from gateway.south.maintenance.remote import RemoteChannel
        from gateway.south.scheduler import Priority

        async with self.open_line() as channel:
            device = channel.config.defaults
            keys = device.own(DeviceKeys)
            node: RdbNode
            if isinstance(channel, RemoteChannel):
                node = RemoteRdbNode(channel, await channel.remote.call("capacity"))
            else:
                node = Node(channel.session(device), keys, new_numbering(), Priority.COMMAND)
            if keys.password:
                await sign_on(node, keys.password.get_secret_value())
            yield node


app = command_group(
    f"Read, write and maintain a ControlWave over Ethernet.\n\nExample: oldwire bsap-ip read {EXAMPLE_PORT} @GV.LEVEL",
    *rdb_commands(Target),
)
