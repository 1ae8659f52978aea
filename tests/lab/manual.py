"""The commands of docs/deployment.md. The lab reads them from the page, so that the page cannot drift."""

import re

from tests.rig.machine import ROOT

PAGE = ROOT / "docs" / "deployment.md"


def commands(heading):
    """The shell commands under a heading, up to the next heading of any level."""
    _, found, rest = PAGE.read_text().partition(f"# {heading}\n")
    assert found, f"{PAGE.name} has no heading '{heading}'"
    section = re.split(r"^##+ ", rest, flags=re.MULTILINE)[0]
    blocks = re.findall(r"^```sh\n(.*?)^```", section, re.MULTILINE | re.DOTALL)
    assert blocks, f"{PAGE.name} has no commands under '{heading}'"
    return "".join(blocks).replace("\\\n", "").splitlines()


def command(heading, word):
    """The first command under a heading that has this word in it."""
    found = [line for line in commands(heading) if word in line]
    assert found, f"{PAGE.name} has no command with '{word}' under '{heading}'"
    return found[0]
