import os
import time
from fnmatch import fnmatch

import pytest
from hypothesis import HealthCheck, settings

from tests.rig.broker import Broker
from tests.rig.plant import bare_site, running_plant

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")

# `make quick` leaves out the tests that are marked `slow`. These three rules mark most, so that few need a decorator.
SLOW_FIXTURES = {"broker", "console", "server", "upgrade"}
SLOW_IMPORTS = {"Broker", "GatewayProcess", "OLDWIRE", "oldwire", "running_console", "running_demo", "served"}
"""A test file that imports one of these starts a broker, a server or the command."""
SLOW_TESTS = (
    "tests/campaign/test_campaign.py*",
    "tests/deploy/*",
    "tests/examples/*",
    "tests/end_to_end/*",
    # Long runs against a simulator, and large inputs:
    "tests/cli/*/test_*",
    "tests/service/scan/*",
    "tests/south/bsap/services/*",
    "tests/service/test_gateway.py*",
    "tests/south/test_awake.py*",
    "tests/south/test_connection.py*",
    "tests/south/test_turnaround.py*",
    "tests/south/bsap/test_download.py*",
    "tests/south/bsap/test_networks.py*",
    "tests/south/bsap_ip/*",
    "tests/south/cooper2179/*",
    "tests/south/iso10368/*",
    "tests/south/*/test_history.py*",
    "tests/core/journal/test_cursor.py*",
    "tests/core/journal/test_damage.py*",
    "tests/core/journal/test_journal.py*",
    "tests/core/journal/test_samples.py*",
    "tests/cli/test_cooper2179.py*",
    "tests/cli/test_help.py*",
    "tests/fuzz/*",
    "*_a_thousand_*",
    "*_with_every_fault_*",
    "*_a_tenth_of_the_line*",
    "*_on_a_bad_line*",
    "*_100000_*",
)


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: left out of `make quick`")


@pytest.hookimpl(tryfirst=True)  # before `-m` selects by marker
def pytest_collection_modifyitems(items):
    for item in items:
        if (
            SLOW_FIXTURES.intersection(item.fixturenames)
            or SLOW_IMPORTS & vars(item.module).keys()
            or any(fnmatch(item.nodeid, pattern) for pattern in SLOW_TESTS)
        ):
            item.add_marker(pytest.mark.slow)
        if "plant" in item.fixturenames and item.get_closest_marker("looptime"):
            # A fixture's loop time is the machine's uptime. The test's must go on from there, and not from zero.
            item.add_marker(pytest.mark.looptime(start=time.monotonic))


def fail_a_skip_in_ci(report):
    """CI has every tool and every capture. A skip there would hide that a test no longer runs."""
    if report.skipped and os.environ.get("CI") and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"skipped in CI: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return fail_a_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)  # outermost, so that an expected failure is already known as one
def pytest_runtest_makereport():
    return fail_a_skip_in_ci((yield))


@pytest.fixture
async def broker(tmp_path):
    """A running mosquitto."""
    async with Broker(tmp_path) as running:
        yield running


@pytest.fixture
async def plant(tmp_path):
    """The core alone, with no lines."""
    async with running_plant(bare_site(tmp_path)) as running:
        yield running
