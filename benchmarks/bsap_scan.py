"""What a steady scan of 500 analogs costs in bytes, and how busy it keeps a line at 9600 baud.

The whole gateway runs in its own process, on a pseudo-terminal. Both directions count, and so do the polls.
"""

import asyncio
import tempfile
from pathlib import Path

from benchmarks.report import QUICK, figure
from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.frames import Frame, Message
from gateway.protocols.bsap.framing import Framer, RawFrame
from gateway.sim.bsap.network import Network
from gateway.sim.bsap.node import Node
from gateway.sim.bsap.signals import Signal
from gateway.sim.line import SimulatedLine
from gateway.transport.trace import Chunk
from tests.rig.machine import until
from tests.rig.process import GatewayProcess, write_site

ANALOGS = 500
BAUD = 9600
SCANS = 2 if QUICK else 5
FRAMES_A_SCAN = 11
CAPTURED_BYTES_A_VALUE = 45


def values_asked(chunk: Chunk) -> int:
    """The element count of a read by address, and 0 for any other frame."""
    for raw in Framer().feed(chunk.data):
        message = Frame.decode(raw).content if isinstance(raw, RawFrame) else None
        if isinstance(message, Message) and message.function == Function.RDB and message.data[0] == 0:
            return message.data[6]
    return 0


async def traffic_of_whole_scans(folder: Path) -> list[Chunk]:
    """From the first frame of one scan, up to and including the first frame of a later one."""
    signals = [Signal(f"@GV.AI{number}.", 50.0, swing=30) for number in range(ANALOGS)]
    tags = [{"name": f"ai{number}", "source": signal.name} for number, signal in enumerate(signals)]
    async with SimulatedLine(Network([Node(1, signals, period=0)]), baud=BAUD) as line:
        device = {"name": "rtu", "address": 1, "interval": "0s", "tags": tags}
        wells = {"name": "wells", "port": await line.serve_pty(), "baud": BAUD, "protocol": "bsap", "devices": [device]}
        async with GatewayProcess(write_site(folder, lines=[wells])):
            await until(lambda: any(map(values_asked, line.traffic)))
            await asyncio.sleep(SCANS * ANALOGS * 9 * 10 / BAUD + 2)
    traffic = list(line.traffic)
    reads = [index for index, chunk in enumerate(traffic) if values_asked(chunk)]
    scans = (len(reads) - 1) // FRAMES_A_SCAN
    return traffic[reads[0] : reads[scans * FRAMES_A_SCAN] + 1]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        *traffic, following = asyncio.run(traffic_of_whole_scans(Path(folder)))
    size = sum(len(chunk.data) for chunk in traffic)
    values = sum(map(values_asked, traffic))
    seconds = following.time - traffic[0].time
    figure(f"BSAP scan of {ANALOGS} analogs: bytes on the wire for each value", size / values, "bytes", at_most=8.5)
    figure(
        "  the master in the ControlWave capture spends this many times more", CAPTURED_BYTES_A_VALUE * values / size
    )
    figure(f"BSAP scan at {BAUD} baud: the line is busy", 100 * size * 10 / BAUD / seconds, "%", at_least=95)
    figure(f"BSAP scan at {BAUD} baud: values read", values / seconds, "a second")


if __name__ == "__main__":
    main()
