"""The README and the pages under docs/."""

import doctest
import re
from pathlib import Path

import pytest

from gateway.mapping.loader import load_site
from gateway.service.catalogue import CATALOGUE

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]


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


def test_the_readmes_site_file_loads(tmp_path):
    (path := tmp_path / "site.yaml").write_text(re.search(r"```yaml\n(.*?)```", README.read_text(), re.DOTALL)[1])
    assert [tag.name for tag in load_site(path, CATALOGUE).lines[0].devices[0].tags] == ["level"]


def test_the_python_example_prints_what_it_shows():
    failed, attempted = doctest.testfile(str(ROOT / "docs/python-api.md"), module_relative=False)
    assert (failed, attempted > 0) == (0, True)
