"""`oldwire rds92`: survey a radio network, and ask the local modem for its state."""

import json
import re
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.line_options import Baud, LineOptions, Timeout, fail
from gateway.cli.maintenance import command_group, only_reads
from gateway.protocols.rds92.packets import MAX_STATION

if TYPE_CHECKING:
    from gateway.mapping.site import LineConfig
    from gateway.protocols.rds92.statistics import Statistics
    from gateway.south.channel import Channel
    from gateway.south.rds92.modem import Modem
    from gateway.south.rds92.remote import RemoteModem

FACTORY_BAUD = 38400
TRIES = 2
MIN_COLUMN_WIDTH = 7
HEADINGS = ("station", "remote dBm", "local dBm", "first hop", "days", "sent", "not sent", "retries %", "resets")


class Order(StrEnum):
    LITTLE = "little"
    BIG = "big"


@dataclass(frozen=True, kw_only=True)
class LocalModem(LineOptions):
    PROTOCOL = "rds92"
    WITHOUT = ("timeout", "rts", "station")

    baud: Baud = FACTORY_BAUD


@dataclass(frozen=True, kw_only=True)
class Network(LineOptions):
    PROTOCOL = "rds92"
    WITHOUT = ("rts", "station")

    baud: Baud = FACTORY_BAUD
    timeout: Timeout = "10s"
    counter_order: Annotated[Order, typer.Option(help="The byte order of the counters.")] = Order.LITTLE

    def line(self) -> "LineConfig":
        from gateway.south.rds92.settings import NAME, RadioKeys

        return replace(super().line(), options={NAME: RadioKeys(counter_order=self.counter_order.value)})


@only_reads
async def survey(
    target: Network,
    stations: Annotated[list[str], typer.Argument(help="Station numbers and ranges, such as 1-12 20.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object a station.")] = False,
) -> None:
    """Print each station's signal levels and retry rate. Exits 1 if any station is silent.

    Example: oldwire rds92 survey /dev/ttyUSB0 1-12 20
    """
    numbers = _station_numbers(stations)
    complete = True
    async with target.open_line() as channel:
        modem = _modem(channel)
        await modem.state()
        if not as_json:
            print("  ".join(heading.rjust(MIN_COLUMN_WIDTH) for heading in HEADINGS))
        for number in numbers:
            row = await _ask(modem, number, channel.config.defaults.timeout)
            complete &= "error" not in row
            # Each row is printed at once, because a silent station takes a long time.
            print(json.dumps(row) if as_json else _as_text(row), flush=True)
    if not complete:
        raise typer.Exit(1)


@only_reads
async def state(target: LocalModem) -> None:
    """Ask the local modem for its station number and state. Nothing goes on the air.

    Example: oldwire rds92 state /dev/ttyUSB0
    """
    async with target.open_line() as channel:
        print(await _modem(channel).state())


app = command_group("Survey an RDS92 radio network.\n\nExample: oldwire rds92 survey /dev/ttyUSB0 1-12", survey, state)


def _station_numbers(words: list[str]) -> list[int]:
    numbers: list[int] = []
    for word in " ".join(words).replace(",", " ").split() or [""]:
        match = re.fullmatch(r"([0-9]{1,3})(?:-([0-9]{1,3}))?", word)
        if not match or not int(match[1]) <= int(match[2] or match[1]) <= MAX_STATION:
            fail(f"{word!r} is not a station from 0 to {MAX_STATION}, or a range such as 1-12.", 2)
        numbers += range(int(match[1]), int(match[2] or match[1]) + 1)
    return list(dict.fromkeys(numbers))


def _modem(channel: "Channel") -> "Modem | RemoteModem":
    from gateway.south.maintenance.remote import RemoteChannel
    from gateway.south.rds92.radio import modem_of
    from gateway.south.rds92.remote import RemoteModem

    return RemoteModem(channel.remote) if isinstance(channel, RemoteChannel) else modem_of(channel)


async def _ask(modem: "Modem | RemoteModem", station: int, timeout: float) -> dict[str, object]:
    from gateway.south.exchange import NoReply, Undelivered

    for _ in range(TRIES):
        try:
            return _summary(await modem.statistics(station, timeout))
        except Undelivered as error:
            return {"station": station, "error": str(error)}
        except NoReply:
            continue
    return {"station": station, "error": "no reply"}


def _summary(statistics: "Statistics") -> dict[str, object]:
    days = [*(day for _, day in statistics.closed_days()), statistics.today]
    requests = sum(day.channel_requests for day in days)
    return {
        "station": statistics.station,
        "remote_dbm": statistics.remote.dbm,
        "local_dbm": statistics.local.dbm,
        "first_hop": statistics.first_hop,
        "days": len(days),
        "sent": sum(day.sent for day in days),
        "not_sent": sum(day.not_sent for day in days),
        "retry_percent": round(100 * sum(day.retries for day in days) / requests, 1) if requests else None,
        "resets": sum(day.resets for day in days),
    }


def _as_text(row: dict[str, object]) -> str:
    cells = ("-" if value is None else str(value) for value in row.values())
    return "  ".join(
        cell.rjust(max(len(heading), MIN_COLUMN_WIDTH)) for cell, heading in zip(cells, HEADINGS, strict=False)
    )
