"""The profiles that the console offers for a new device."""

from pathlib import Path
from typing import NamedTuple

from gateway.mapping.files import read_yaml
from gateway.mapping.problems import Problems
from gateway.mapping.sections import Sections
from gateway.mapping.site_folder import MAPPINGS, PROFILE, SUFFIXES, FencedFolder

MAX_FILES = 200
"""In one folder. Each is read."""


class OfferedProfile(NamedTuple):
    name: str
    protocol: str
    description: str | None


def offered_profiles(site_file: Path) -> list[OfferedProfile]:
    """The site's own and the shipped ones, if they name their protocol. It reads files, so call it on a thread."""
    fence, offered = FencedFolder(site_file), dict[str, OfferedProfile]()
    for folder in (site_file.parent, site_file.parent / "profiles", MAPPINGS / "profiles"):
        paths = sorted(path for suffix in SUFFIXES[PROFILE] for path in folder.glob(f"*{suffix}"))
        for path in paths[:MAX_FILES]:
            if path == site_file or path.stem in offered or not fence.has(path) or fence.objection(path, PROFILE):
                continue
            entries = read_yaml(path, Sections(site_file.parent, Problems(), fence), "the profile") or {}
            texts = {key: entry.value for key, entry in entries.items() if isinstance(entry.value, str)}
            if "protocol" in texts:
                offered[path.stem] = OfferedProfile(path.stem, texts["protocol"].lower(), texts.get("description"))
    return sorted(offered.values(), key=lambda profile: profile.name)
