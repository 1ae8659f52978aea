"""The README and the pages under docs/."""

import doctest
import re
import shlex
from pathlib import Path

import pytest
import typer
import yaml

from gateway.cli.main import build
from gateway.mapping.loader import load_site
from gateway.service.catalogue import CATALOGUE
from tests.rig.manual import blocks_of

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]
REFERENCE = [ROOT / "docs/security.md", *sorted((ROOT / "docs/reference").glob("*.md"))]
COMMAND = r"(?m)^(?:.venv/bin/)?oldwire (.*?)(?: +(?:#|2?>).*)?$"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_page_and_a_heading_that_exist(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_architecture_names_only_files_that_exist():
    files = re.findall(r"`(\w+/[\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text())
    assert len(files) > 10
    assert [name for name in files if not (ROOT / "gateway" / name).exists()] == []


def test_the_readme_links_every_page():
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in README.read_text()] == []


def examples(language, pages, matching):
    return [
        pytest.param(block.text, id=f"{page.stem}-{number}")
        for page in pages
        for number, block in enumerate(blocks_of(page.read_text()))
        if block.language == language and re.search(matching, block.text)
    ]


def site_around(keys):
    """An example shows the keys of a site, a line or a device. This adds the rest of a site file."""
    if keys.keys() & {"lines", "users", "mqtt", "opcua", "modbus", "web"}:
        return {"site": "example", **keys}
    line = {"name": "line", "port": "/dev/ttyS1", "protocol": "bsap", "timezone": "UTC"}
    if "live_readings" in keys:
        return site_around({"lines": [{**line, "protocol": "iso10368", **keys}]})
    if "rts" in keys or "devices" in keys:
        return site_around({"lines": [{**line, "mode": "poll" if "devices" in keys else "listen", **keys}]})
    if "analog:" in str(keys):
        line["protocol"] = "cooper2179"
    tags = [{"name": name, "source": f"{name}..", "high": 90} for name in ("level", "flow", "pump")]
    device = {"name": "device", "address": 1, **({"tags": tags} if "alarms" in keys else {}), **keys}
    return site_around({"lines": [{**line, "devices": [device]}]})


@pytest.mark.parametrize("example", examples("yaml", REFERENCE, "^(?!connection:)"))  # That one is ser2net's.
def test_each_site_file_example_in_the_reference_loads(tmp_path, monkeypatch, example):
    monkeypatch.setenv("OLGA_HASH", (ROOT / "tests/released/0.1.0/password-hash.txt").read_text().strip())
    for name in re.findall(r"[\w.]+\.(?:pem|key)\b", example):
        (tmp_path / name).touch()
    (path := tmp_path / "site.yaml").write_text(yaml.safe_dump(site_around(yaml.safe_load(example))))
    assert load_site(path, CATALOGUE).name


@pytest.mark.parametrize("example", examples("sh", [README, *REFERENCE], COMMAND))
def test_each_command_in_the_reference_has_options_and_arguments_that_exist(example):
    for typed in re.findall(COMMAND, example):
        command, words = typer.main.get_command(build()), shlex.split(typed)
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        _, unexpected, _ = command.make_parser(typer.Context(command)).parse_args(words)
        assert unexpected == [], typed


def test_the_python_example_prints_what_it_shows():
    failed, attempted = doctest.testfile(str(ROOT / "docs/python-api.md"), module_relative=False)
    assert (failed, attempted > 0) == (0, True)
