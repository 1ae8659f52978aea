"""What people do to a running gateway, while it is struck by faults."""

import asyncio
import time
from contextlib import suppress

import aiohttp

from tests.campaign.clients import CUT_OFF, HOST
from tests.campaign.evidence import Span
from tests.campaign.field import PASSWORD, USER

MAX_TRIES = 300


class ControlRoom:
    def __init__(self, evidence, ports):
        self._evidence = evidence
        self._url = f"http://{HOST}:{ports.web}"

    async def tag_out(self, device, random, seconds):
        await self._act(device.name, "tag-out", note="crew at work")
        start = time.monotonic()
        await asyncio.sleep(seconds)
        self._evidence.tag_outs[device.name].append(Span(start, time.monotonic()))
        await self._act(device.name, "tag-in")

    async def stop_scan(self, device, random, seconds):
        await self._act(device.name, "stop-scan")
        await asyncio.sleep(seconds)
        await self._act(device.name, "start-scan")

    async def pause_line(self, line, random, seconds):
        await self._act("_gateway", "pause-line", line=line.name)
        await asyncio.sleep(seconds)
        await self._act("_gateway", "resume-line", line=line.name)

    async def _act(self, device, action, **arguments):
        """The gateway may be down, or have no disk, so it is asked until the action is done."""
        body, result = {"device": device, "action": action, "arguments": arguments}, None
        headers = {"Authorization": aiohttp.encode_basic_auth(USER, PASSWORD)}
        for _ in range(MAX_TRIES):
            with suppress(*CUT_OFF):
                async with aiohttp.request("POST", f"{self._url}/api/action", json=body, headers=headers) as response:
                    result = await response.json()
                if result.get("outcome") == "done":
                    return
            await asyncio.sleep(1)
        raise AssertionError(f"{action} of {device} was not done in {MAX_TRIES} tries: {result}")
