"""The lab runs only through `make lab`, since it needs root, QEMU and about an hour. See docs/deployment.md."""

import os
import subprocess

import pytest

collect_ignore_glob = [] if os.environ.get("OLDWIRE_LAB") else ["test_*.py"]


def pytest_configure(config):
    config.addinivalue_line("markers", "debian(*packages): a part of the lab needs these packages on this machine")


def pytest_collection_finish(session):
    """Names all that the chosen parts lack, before the first one starts."""
    needed = {name for item in session.items for mark in item.iter_markers("debian") for name in mark.args}
    if missing := sorted(name for name in needed if not _is_installed(name)):
        pytest.exit(f"the lab lacks Debian packages. Install them: apt-get install {' '.join(missing)}", 1)


def pytest_terminal_summary(terminalreporter):
    """One line for each part, and below it what the part gave to `record_property`."""
    reports = [each for outcome in ("passed", "failed") for each in terminalreporter.stats.get(outcome, ())]
    if os.environ.get("OLDWIRE_LAB") and reports:
        terminalreporter.section("the lab's report")
        for report in sorted(reports, key=lambda each: each.start):
            terminalreporter.line(f"{report.outcome:6} {report.duration:5.0f} s  {report.head_line}")
            for name, value in report.user_properties:
                terminalreporter.line(f"{'':18}{name}: {value}")


def _is_installed(package):
    try:
        query = subprocess.run(
            ["dpkg-query", "--show", "--showformat=${db:Status-Status}", package], capture_output=True
        )
    except FileNotFoundError:
        return False
    return query.stdout == b"installed"
