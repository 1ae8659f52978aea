"""The gateway's process, with a clock and a disk that can go wrong for it alone."""

import asyncio
import os
import resource
import signal
import struct
import time
from contextlib import suppress
from pathlib import Path

import psutil

from tests.campaign.evidence import Usage
from tests.rig.machine import until
from tests.rig.process import OLDWIRE

LAUNCHER = Path(__file__).parent / "launcher"


class Subject:
    """It logs to a pipe, since a failing disk would cut a file short."""

    def __init__(self, evidence, site, *, has_own_disk, sabotage=False):
        self.has_own_disk = has_own_disk
        self.data_dir = site.with_name("data")
        self._evidence = evidence
        self._site = site
        self._clock = site.with_name("clock")
        self._clock.write_bytes(struct.pack("d", 0))
        self.environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(filter(None, [str(LAUNCHER), os.environ.get("PYTHONPATH")])),
            "CAMPAIGN_CLOCK": str(self._clock),
            "CAMPAIGN_SABOTAGE": "yes" * sabotage,
        }
        self._process = self._reader = None
        self.is_running = self._is_disk_failing = False

    async def start(self):
        self._process = await asyncio.create_subprocess_exec(
            *OLDWIRE, "run", self._site, env=self.environment, stderr=asyncio.subprocess.PIPE
        )
        self._reader = asyncio.create_task(self._read(self._process))
        await until(lambda: self.is_running or self._process.returncode is not None, 120)
        assert self.is_running, "\n".join(self._evidence.log[-20:])
        self.fail_disk(self._is_disk_failing)

    async def kill(self):
        if self._process and self._process.returncode is None:
            self.is_running = False
            self._process.kill()
            await self._reader

    async def stop(self):
        if self._process.returncode is None:
            self._process.terminate()
        await asyncio.wait_for(self._reader, 60)

    def reload(self):
        if self.is_running:
            self._process.send_signal(signal.SIGHUP)

    def step_clock(self, ahead):
        with self._clock.open("r+b") as file:
            file.write(struct.pack("d", ahead))

    def fail_disk(self, is_failing):
        """With a limit of 0 on the size of its files, every write to one fails."""
        self._is_disk_failing = is_failing
        if self.is_running:
            usual, most = resource.getrlimit(resource.RLIMIT_FSIZE)
            with suppress(ProcessLookupError):
                resource.prlimit(self._process.pid, resource.RLIMIT_FSIZE, (0 if is_failing else usual, most))

    async def measure(self):
        """The kernel may drop pages of code at any time, which would hide a leak. So their peak size is counted."""
        code_bytes = {}
        while True:
            with suppress(psutil.NoSuchProcess):
                gateway = psutil.Process(self._process.pid)
                for each in (gateway, *gateway.children(recursive=True)):
                    memory = each.memory_info()
                    code_bytes[each.pid] = max(memory.shared, code_bytes.get(each.pid, 0))
                    size = memory.rss - memory.shared + code_bytes[each.pid]
                    figures = size / 1e6, each.num_fds(), each.num_threads()
                    name = "the gateway" if each is gateway else "its OPC UA process"
                    self._evidence.usage[name].append(Usage(time.monotonic(), each.pid, *figures))
            await asyncio.sleep(1)

    async def _read(self, process):
        with self._site.with_name("gateway.log").open("a", buffering=1) as file:
            async for line in process.stderr:
                self._evidence.log.append(text := line.decode().rstrip())
                print(f"{time.monotonic():.1f} {text}", file=file)
                self.is_running |= text.endswith(" is running")
        status = await process.wait()
        if self.is_running:
            self.is_running = False
            self._evidence.exits.append(status)
