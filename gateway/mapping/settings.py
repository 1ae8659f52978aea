"""The kinds of value that a site file holds. Protocols and northbounds declare their own keys with these."""

import ipaddress
import os
import re
from pathlib import Path
from typing import Annotated, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, BaseModel, ConfigDict, PlainValidator, ValidationInfo, WithJsonSchema

from gateway.mapping.site_folder import SiteFolder

_SECONDS = {"ms": 0.001, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_BYTES = {"b": 1, "kb": 10**3, "mb": 10**6, "gb": 10**9, "kib": 2**10, "mib": 2**20, "gib": 2**30}
_AMOUNT = re.compile(r"(\d{1,15}(?:\.\d*)?|\.\d+)\s*([a-z]*)")


class Settings(BaseModel):
    """A group of site-file keys. A validator raises ValueError with a sentence; the loader adds file and line."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        defer_build=True,
        allow_inf_nan=False,
        hide_input_in_errors=True,
    )


def parse_duration(value: object) -> float:
    """Seconds, from `250ms`, `1.5s`, `15m`, `12h`, `7d` or a bare number of seconds."""
    match = _AMOUNT.fullmatch(str(value).strip().lower())
    if not match or (unit := match[2] or "s") not in _SECONDS:
        raise ValueError(f"{value!r} is not a duration such as 250ms, 5s, 15m, 12h or 7d")
    return round(float(match[1]) * _SECONDS[unit], 9)  # Without rounding, 2550ms is above 2.55 s.


def parse_size(value: object) -> int:
    match = _AMOUNT.fullmatch(str(value).strip().lower())
    if not match or (unit := match[2] or "b") not in _BYTES:
        raise ValueError(f"{value!r} is not a size such as 500MB or 2GiB")
    return int(float(match[1]) * _BYTES[unit])


class Endpoint(NamedTuple):
    host: str
    port: int

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_endpoint(value: object) -> Endpoint:
    """Reads `host:port`. A port alone is on loopback."""
    host, _, port = str(value).strip().rpartition(":")
    if not re.fullmatch(r"[0-9]{1,5}", port) or not 0 < int(port) < 65536:
        raise ValueError(f"{value!r} is not an address to listen on, such as 127.0.0.1:8080")
    return Endpoint(host.strip("[]") or "127.0.0.1", int(port))


def parse_zone(value: object) -> ZoneInfo:
    try:
        return ZoneInfo(str(value))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{value!r} is not a time zone such as UTC or America/Chicago") from None


def folder_of(info: ValidationInfo) -> SiteFolder:
    context = info.context or {}
    return context.get("files") or SiteFolder(context.get("folder", Path()))


def _beside_site_file(path: Path, info: ValidationInfo) -> Path:
    folder = folder_of(info)
    if objection := folder.objection(folder.path / path, info.field_name or "file"):
        raise ValueError(objection)
    return folder.path / path


def _existing(path: Path) -> Path:
    if "-----BEGIN" in str(path):  # It may be a private key, which must not be quoted.
        raise ValueError("give the path of a file, not its contents")
    if not os.path.isfile(path):  # noqa: PTH113 - never raises
        raise ValueError(f"there is no file {path}")
    return path


_TEXT_OR_NUMBER = WithJsonSchema({"type": ["string", "number"]})

Duration = Annotated[float, PlainValidator(parse_duration), _TEXT_OR_NUMBER]
Size = Annotated[int, PlainValidator(parse_size), _TEXT_OR_NUMBER]
Listen = Annotated[Endpoint, PlainValidator(parse_endpoint), _TEXT_OR_NUMBER]
Zone = Annotated[ZoneInfo, PlainValidator(parse_zone), WithJsonSchema({"type": "string"})]
SitePath = Annotated[Path, AfterValidator(_beside_site_file)]
SiteFile = Annotated[SitePath, AfterValidator(_existing)]
