"""Follows a page of the manual as a reader does: saves its files, types its commands, and compares what they print."""

import asyncio
import os
import re
import sys
import textwrap
from collections import deque
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from signal import SIGINT, SIGKILL
from typing import NamedTuple

from tests.rig.machine import ROOT, until


class Block(NamedTuple):
    language: str
    text: str


def blocks_of(markdown):
    found = re.findall(r"^ *```(\w*)\n(.*?)^ *```", markdown, re.DOTALL | re.MULTILINE)
    return [Block(language, textwrap.dedent(text)) for language, text in found]


def shows(printed, expected):
    """Whether the expected lines were printed, in order. `…` stands for any text, and spaces do not count."""
    lines = iter("".join(line.split()) for line in printed.splitlines())
    patterns = (".*".join(map(re.escape, "".join(line.split()).split("…"))) for line in expected.splitlines())
    return all(any(re.search(pattern, line) for line in lines) for pattern in patterns if pattern not in ("", ".*"))


class Terminal:
    def __init__(self, process, log):
        self._process, self._log = process, log

    @property
    def printed(self):
        return self._log.read_text()

    @property
    def has_ended(self):
        return self._process.returncode is not None

    async def wait(self):
        return await self._process.wait()

    async def end(self, signal=SIGINT):
        """By default, as Ctrl-C does."""
        self.send(signal)
        await self.wait()

    def send(self, signal):
        if not self.has_ended:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal)


class Page(AsyncExitStack):
    """Each method takes the page's next code block, and a `text` block after a command is what it must print.

    `replacements` put the test's own ports and addresses in place of the page's. Leaving the page ends all that it
    started, and fails if a block was not used.
    """

    def __init__(self, name, folder, replacements):
        super().__init__()
        text = (ROOT / "docs" / name).read_text()
        text = re.sub("|".join(map(re.escape, replacements)), lambda found: str(replacements[found[0]]), text)
        self._blocks = deque(blocks_of(text))
        self._folder = folder
        self._terminals = 0
        self.environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}

    async def __aexit__(self, kind, *error):
        await super().__aexit__(kind, *error)
        assert kind or not self._blocks, f"no step has used {self._blocks[0]}"

    def save(self, name, append=False):
        language, text = self._blocks.popleft()
        assert name.endswith(f".{language}"), text
        with (self._folder / name).open("a" if append else "w") as file:
            file.write(text)

    async def run(self, naming):
        """A command that ends. If the page shows its output, it is typed again until it prints that."""
        command, expected = self._command(naming)

        async def prints_it():
            terminal = await self.open_terminal(command)
            status = await terminal.wait()
            print(terminal.printed)
            assert status == 0 or expected, command
            if status == 0 and shows(terminal.printed, expected):
                return terminal
            return await asyncio.sleep(0.3)

        return (await until(prints_it, what=f"{command} to print {expected}")).printed

    async def start(self, naming):
        """A command that goes on running."""
        command, expected = self._command(naming)
        terminal = await self.open_terminal(command)
        self.callback(lambda: print(terminal.printed))
        await until(lambda: shows(terminal.printed, expected) or terminal.has_ended, what=expected)
        assert not terminal.has_ended, command
        return terminal

    async def open_terminal(self, command):
        self._terminals += 1
        log = self._folder / f"terminal-{self._terminals}.log"
        with log.open("w") as output:
            process = await asyncio.create_subprocess_exec(
                *("bash", "-ec", command),
                cwd=self._folder,
                env=self.environment,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        terminal = Terminal(process, log)
        self.push_async_callback(terminal.end, SIGKILL)
        return terminal

    def _command(self, naming):
        language, command = self._blocks.popleft()
        assert (language, naming in command) == ("sh", True), command
        has_output = self._blocks and self._blocks[0].language == "text"
        return command.strip(), self._blocks.popleft().text if has_output else ""
