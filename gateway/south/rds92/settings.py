"""The site-file keys and tags of a radio line."""

from collections.abc import Iterator
from typing import Literal

from pydantic import Field, field_validator

from gateway.mapping.rules import Objection, Point, ProtocolRules
from gateway.mapping.settings import Duration, Settings
from gateway.mapping.site import LineConfig, Log
from gateway.model import Tag, TagType
from gateway.protocols.cooper2179.messages import SELECT_TIMEOUT
from gateway.protocols.rds92.packets import MAX_STATION

NAME = "rds92"
LOG = "radio"
REMOTE_LEVEL, LOCAL_LEVEL = "radio.remote_dbm", "radio.local_dbm"
LEVELS = {REMOTE_LEVEL: "Signal level at the station", LOCAL_LEVEL: "Signal level from the station, at its first hop"}
LEVEL_TAGS = [Tag(source, source, TagType.FLOAT, unit="dBm", description=text) for source, text in LEVELS.items()]
HOUR = 3600.0
MIN_INTERVAL, USUAL_INTERVAL, MAX_INTERVAL = 1.0, 6 * HOUR, 12 * HOUR
STANDARD_LOG = Log(LOG, LOG, USUAL_INTERVAL)
MAX_MODEM_WAIT = 2.55
MAX_WAIT_WITH_CONTROLS = 1.0
"""A longer `modem_ack_wait` takes much of the time that a 2179 control allows from select to operate."""


class RadioKeys(Settings):
    statistics_interval: Duration = USUAL_INTERVAL
    """How often each station is asked for its signal levels and counters."""
    weak_signal: float = Field(default=-100.0, lt=0)
    """The level in dBm below which a station raises an alarm."""
    modem_ack_wait: Duration = 0.2
    """How long the modem waits for an ACK before it repeats a packet, as set in the modem."""
    counter_order: Literal["little", "big"] = "little"
    """The byte order of the counters in a statistics reply, which the manual does not give."""

    @field_validator("statistics_interval")
    @classmethod
    def _twice_a_day(cls, seconds: float) -> float:
        if not MIN_INTERVAL <= seconds <= MAX_INTERVAL:
            raise ValueError("statistics must be collected at least twice a day: use 1s to 12h")
        return seconds

    @field_validator("modem_ack_wait")
    @classmethod
    def _as_a_modem_allows(cls, seconds: float) -> float:
        if seconds > MAX_MODEM_WAIT:
            raise ValueError("a modem waits 2550ms at most: give the time with its unit, such as 200ms")
        return seconds


def _point(source: str) -> Point:
    if source not in LEVELS:
        raise ValueError(f"{source!r} is not a point of a radio station, which has {' and '.join(LEVELS)}")
    return Point(source, TagType.FLOAT)


def _log(source: str) -> None:
    if source != LOG:
        raise ValueError(f"{source!r} is not a log of a radio station, which has only {LOG}")


def _review(line: LineConfig) -> Iterator[Objection]:
    station_devices: dict[int, str] = {}
    for device in line.devices:
        if device.station is None or not 0 <= device.station <= MAX_STATION:
            message = f"{device.name} is on a radio line, so it needs a station from 0 to {MAX_STATION}"
            yield Objection(message, device.name, "station")
        elif (
            device.protocol == NAME
            and (first := station_devices.setdefault(device.station, device.name)) != device.name
        ):
            yield Objection(f"{first} and {device.name} are both station {device.station}", device.name, "station")
    yield from _review_controls(line)


def _review_controls(line: LineConfig) -> Iterator[Objection]:
    wait = line.own(NAME, RadioKeys).modem_ack_wait
    if wait <= MAX_WAIT_WITH_CONTROLS:
        return
    for device in line.devices:
        if device.protocol == "cooper2179" and any(tag.source.startswith("control:") for tag in device.tags):
            message = (
                f"modem_ack_wait holds each operate for {wait:g} s of the {SELECT_TIMEOUT:g} s that {device.name} "
                "allows after a select, and the radio's round trip needs more. Its controls may fail: "
                "set a shorter wait in the modems, and here"
            )
            yield Objection(message, key="modem_ack_wait", warning=True)
            return


RULES = ProtocolRules(
    point=_point,
    log=_log,
    line_keys=RadioKeys,
    defaults={"timeout": "10s"},  # a delivery error takes up to 5 s, or 10 s through one relay (7.4)
    hears_logs=True,
    standard_tags=lambda device: LEVEL_TAGS,
    standard_logs=lambda device: [STANDARD_LOG],
    review=_review,
)
