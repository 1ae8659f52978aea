"""Copies of the checkout, as an installation gets them."""

import os
import re
import shutil
from fnmatch import fnmatch

from tests.rig.machine import ROOT

_IGNORED_FOLDERS = (ROOT / ".gitignore").read_text().replace("/\n", "\n").split()


def project_files(*paths):
    """The files at or below these paths of the checkout, by their path in it. Git's and generated ones are left out."""
    names = [path for path in paths if (ROOT / path).is_file()]
    for path in paths:
        for folder, folders, files in os.walk(ROOT / path):
            folders[:] = [name for name in folders if not _is_ignored(name)]
            names += [os.path.relpath(f"{folder}/{name}", ROOT) for name in files if name != ".git"]
    return names


def copy_project(target, *paths):
    for name in project_files(*paths):
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, target / name)
    return target


def copy_build_context(target):
    """Only what the image's build sees."""
    return copy_project(target, *re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE))


def _is_ignored(folder):
    return any(fnmatch(folder, pattern) for pattern in (".git", *_IGNORED_FOLDERS))
