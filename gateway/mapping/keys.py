"""The keys that every site, line, device and log has, whatever its protocol."""

import os
from datetime import UTC
from pathlib import Path
from typing import Annotated, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from gateway.mapping.awake import Awake
from gateway.mapping.columns import parse_name
from gateway.mapping.problems import quoted
from gateway.mapping.registers import parse_register
from gateway.mapping.settings import Duration, Settings, SitePath, Size, Zone, parse_duration
from gateway.model import Register

MIN_JOURNAL_BYTES = 10**5
MAX_PATH_DEPTH = 8


def _lower(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _duration_or_off(value: object) -> float | None:
    try:
        return None if value is False or _lower(value) == "off" else parse_duration(value)
    except ValueError:
        raise ValueError("give a duration such as 60s, or off") from None


def _positive(seconds: float) -> float:
    if seconds <= 0:
        raise ValueError("it must be longer than 0s")
    return seconds


def _folders(value: object) -> tuple[str, ...]:
    names = [name for name in str(value).replace("\\", "/").split("/") if name.strip()]
    if isinstance(value, list | dict | None) or len(names) > MAX_PATH_DEPTH:
        raise ValueError(f"write up to {MAX_PATH_DEPTH} folders with a slash between them, as in west/pad7")
    return tuple(map(parse_name, names))


def _register(value: object) -> Register:
    return parse_register(str(value))


def _may_hold_a_journal(folder: Path) -> bool:
    try:
        return (folder / "journal.sqlite").exists()
    except PermissionError:
        return True  # The gateway then stops and says why. A new journal elsewhere would leave the backlog behind.


Name = Annotated[str, AfterValidator(parse_name)]
Wait = Annotated[Duration, AfterValidator(_positive)]


class SiteKeys(Settings):
    site: Name
    """The site's name, in every topic and in the OPC UA namespace."""
    data_dir: SitePath = Field(default=Path("data"), validate_default=True)
    """The folder for the journal and all else that the gateway keeps."""
    journal_limit: Size = 500 * 10**6
    """The most that the journal may take on disk, such as 500MB."""
    journal_sync: Duration = 1.0
    """How often samples are synced to the disk, from 1s to 10m. A longer time spares flash, and a power cut can cost
    the samples of that time. Alarms and records are always synced at once."""
    encoding: str | None = None
    """The code page of tag tables that are not Unicode, such as cp1251."""

    @model_validator(mode="before")
    @classmethod
    def _default_data_dir(cls, keys: dict[str, object], info: ValidationInfo) -> dict[str, object]:
        """A container mounts the site file read-only. A site that has its data beside the file keeps it there."""
        folder = os.environ.get("OLDWIRE_DATA_DIR")
        beside = (info.context or {}).get("folder", Path()) / "data"
        if folder and keys.get("data_dir") is None and not _may_hold_a_journal(beside):
            return keys | {"data_dir": folder}
        return keys

    @field_validator("journal_limit")
    @classmethod
    def _holds_something(cls, size: int) -> int:
        if size < MIN_JOURNAL_BYTES:
            raise ValueError(f"{size} bytes is less than the least, {MIN_JOURNAL_BYTES // 1000}kB. Add a unit: 500MB")
        return size

    @field_validator("journal_sync")
    @classmethod
    def _is_within_limits(cls, seconds: float) -> float:
        if not 1 <= seconds <= 600:
            raise ValueError("it must be from 1s to 10m")
        return seconds

    @field_validator("encoding")
    @classmethod
    def _is_known(cls, name: str | None) -> str | None:
        try:
            b"a".decode(name or "ascii", "ignore")
        except (LookupError, ValueError):
            raise ValueError(f"{quoted(name)} is not an encoding such as cp1250, cp1251 or shift_jis") from None
        return name


class LineKeys(Settings):
    name: Name
    mode: Annotated[Literal["poll", "listen"], BeforeValidator(_lower)] = "poll"
    """With listen, the gateway never transmits, and learns from another master's traffic."""


class PollKeys(Settings):
    """A device's keys that may also stand on its line, or in its profile."""

    interval: Duration = 1.0
    """How often tags are read. 0s is as fast as the line allows."""
    timeout: Wait = 1.0
    """How long a device may take to begin its reply, and to pause within it."""
    retries: int = Field(default=2, ge=0, le=20)
    stale_after: Wait | None = None
    """When a value that has not been read again is no longer good. By default three intervals, and at least 30s."""
    timezone: Zone = UTC  # type: ignore[assignment]
    """The zone of the device's clock, such as America/Chicago."""
    commands_per_minute: int = Field(default=120, ge=1, le=1_000_000)
    feedback_timeout: Wait = 10.0
    """How long a feedback tag may take to show a written value."""
    offline_alarm: Annotated[
        float | None, PlainValidator(_duration_or_off), WithJsonSchema({"type": ["string", "number", "boolean"]})
    ] = 60.0
    """How long the device must be offline before it raises the alarm `offline`, or off."""
    awake: Awake = ()
    """The times of day at which the device is asked, in its `timezone`, such as ["06:00-06:10"]. By default always."""


class UnitKeys(Settings):
    modbus_unit: int | None = Field(default=None, ge=0, le=255)
    """The unit identifier under which the Modbus server shows the tags."""
    status_register: (
        Annotated[Register, PlainValidator(_register), WithJsonSchema({"type": ["string", "number"]})] | None
    ) = None
    """The first of two Modbus registers: the device's operating state, and the code of an action to run."""
    description: str | None = Field(default=None, max_length=1024)
    parameters: dict[str, str] = Field(default_factory=dict, max_length=100)
    """Named texts, such as a meter id. Each replaces its {{name}} in the profile, and can be a delivery's column."""
    path: Annotated[tuple[str, ...], PlainValidator(_folders), WithJsonSchema({"type": ["string", "number"]})] = ()
    """Folders in OPC UA and the console, such as west/pad7."""


class DeviceKeys(Settings):
    name: Name
    station: int | None = Field(default=None, ge=0, le=65535)
    """The radio station through which the device is reached."""


class LogKeys(Settings):
    name: Name
    source: str
    interval: Duration = 900.0
    """How often new records are collected."""
    period: Wait | None = None
    """The time between the records of a periodic log, such as 1h. A missing record then raises an alarm."""
    register_: Annotated[Register, PlainValidator(_register), WithJsonSchema({"type": ["string", "number"]})] | None = (
        Field(default=None, alias="register")
    )
    """Where the log's window starts on Modbus."""
    fields: tuple[Name, ...] = Field(default=(), max_length=100)
    """The values of each record that the window holds."""
    depth: int = Field(default=24, ge=1, le=10_000)
    """How many of the newest records the window holds."""
