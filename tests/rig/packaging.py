"""Copies of the checkout, as an installation gets them."""

import re
import shutil
import subprocess

from tests.rig.machine import ROOT, tool


def project_files(*paths):
    """What git holds or would add, by its path in the checkout."""
    command = [tool("git"), "ls-files", "-z", "--cached", "--others", "--exclude-standard", *paths]
    names = subprocess.check_output(command, cwd=ROOT, text=True).split("\0")
    return [name for name in names if (ROOT / name).is_file()]


def copy_project(target, *paths):
    for name in project_files(*paths):
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, target / name)
    return target


def copy_build_context(target):
    """Only what the image's build sees."""
    return copy_project(target, *re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
