"""The site-file keys of BSAP/IP: those of RDB. Serial BSAP's other keys are refused, each with its reason."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import PlainValidator, ValidationInfo
from pydantic.json_schema import SkipJsonSchema

from gateway.mapping.rules import Objection, Point, ProtocolRules
from gateway.mapping.settings import Settings
from gateway.mapping.site import LineConfig
from gateway.protocols.bsap.rdb.security import SIGN_ON_START
from gateway.south.bsap.logs.keys import LogKeys, parse_log_source, review_logs
from gateway.south.bsap.rdb.keys import RdbKeys, rdb_point, standard_tags
from gateway.south.bsap.service_keys import PEER

NAME = "bsap-ip"
BAUD = 4_000_000
"""There is no serial line. The highest rate that a port can have makes the time of a byte count for nothing."""

_UNPUBLISHED = "is not published for BSAP/IP, so the gateway does not offer it"
_NO_ADDRESS = "BSAP/IP has no node address: the line's port names the RTU"
_NO_ROUTES = f"the way to nodes below an RTU {_UNPUBLISHED}"
_NO_CLOCK = f"the layout of a time sync {_UNPUBLISHED}"
_REFUSALS = {
    "address": _NO_ADDRESS,
    "group": _NO_ADDRESS,
    "group_in_crc": _NO_ADDRESS,
    "poll_period": f"BSAP/IP has no poll, and the layout of an alarm report {_UNPUBLISHED}",
    "rbe": f"report by exception {_UNPUBLISHED}",
    "set_clock": _NO_CLOCK,
    "sync_time": _NO_CLOCK,
    "netfile": _NO_ROUTES,
    "levels": _NO_ROUTES,
    "table_version": _NO_ROUTES,
}


def _refuse(value: object, info: ValidationInfo) -> None:
    """`false` asks for nothing, so a profile that switches a service off fits both protocols."""
    if str(value).lower() not in ("false", "no", "off"):
        raise ValueError(f"{_REFUSALS[str(info.field_name)]}. Remove this key, or use a serial port with bsap")


SerialOnly = Annotated[None, PlainValidator(_refuse), SkipJsonSchema()]


class DeviceKeys(RdbKeys):
    write_by: Literal["name", "address"] = "address"
    """How a write identifies its signal. Only writes by MSD address have been seen on BSAP/IP."""
    address: SerialOnly = None
    group: SerialOnly = None
    group_in_crc: SerialOnly = None
    poll_period: SerialOnly = None
    rbe: SerialOnly = None
    set_clock: SerialOnly = None
    sync_time: SerialOnly = None


class LineKeys(Settings):
    netfile: SerialOnly = None
    levels: SerialOnly = None
    table_version: SerialOnly = None


def _point(text: str) -> Point:
    if text.lower().startswith(f"{PEER}:"):
        raise ValueError(f"peer to peer {_UNPUBLISHED}")
    return rdb_point(text)


def _review(line: LineConfig) -> Iterator[Objection]:
    if line.protocols != [NAME] or line.radio:
        yield Objection(f"{NAME} cannot share a line with another protocol or a radio. Give the RTU a line of its own.")
        return
    for key, port in (("port", line.port), ("backup_port", line.backup)):
        if port and not port.port.lower().startswith(("udp://", "replay://")):
            yield Objection(f"{NAME} runs over UDP. Give a port such as udp://192.0.2.20:1234.", key=key)
    if line.port.baud != BAUD:
        yield Objection(f"{NAME} has no serial line. Remove baud.", key="baud")
    for device in line.devices[1:]:
        yield Objection(f"{_NO_ADDRESS}. Give {device.name} a line of its own.", device.name)
    for device in line.devices:
        yield from review_logs(device)


RULES = ProtocolRules(
    point=_point,
    log=parse_log_source,
    log_keys=LogKeys,
    device_keys=DeviceKeys,
    line_keys=LineKeys,
    defaults={"baud": BAUD, "same_local_port": True, "turnaround": "0s"},
    serial=False,
    standard_tags=standard_tags,
    review=_review,
    secret_marks=(SIGN_ON_START,),
)
