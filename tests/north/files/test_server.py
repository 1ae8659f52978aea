import asyncio
import csv
import json

import pytest

from gateway.mapping.loader import load_site
from gateway.mapping.problems import SiteError
from gateway.model import GATEWAY_DEVICE, parse_time
from gateway.north.files import server
from gateway.north.files.folder import folder_name
from gateway.north.files.settings import FilesKeys
from gateway.service.catalogue import CATALOGUE
from tests.rig.deliveries import delivering, record
from tests.rig.machine import until
from tests.rig.process import write_site

GAS_DAY = "out/well/hourly/2030-01-30T090000-0600.csv"


@pytest.fixture(autouse=True)
def _quickly(monkeypatch):
    monkeypatch.setattr(server, "CHECK_INTERVAL", 0.01)
    monkeypatch.setattr(server, "MAX_RETRY_PAUSE", 0.01)


@pytest.fixture
def now():
    return [parse_time("2030-02-01T00:00:00Z")]


@pytest.fixture
def files(tmp_path, now):
    def start(**keys):
        return delivering(
            tmp_path, server.serve, FilesKeys(folder=tmp_path / "out", at="09:00", **keys), lambda: now[0]
        )

    return start


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines(True))) if path.exists() else []


async def test_a_file_appears_whole_once_its_period_has_been_collected_and_outlasts_a_restart(tmp_path, files, now):
    now[0] = parse_time("2030-01-31T15:09:59Z")
    async with files(parameters=["meter"], logs=["hourly"]) as plant:
        await plant.feed.store([record("2030-01-31T14:00:00Z"), record("2030-01-31T14:00:00Z", log="audit")])
        await until(lambda: plant.health.backlog() == 0)
        await asyncio.sleep(0.1)
    assert [path.name for path in (tmp_path / "out").iterdir()] == [".pending"]
    now[0] += 1
    async with files(parameters=["meter"], logs=["hourly"]):
        await until((tmp_path / GAS_DAY).exists)
    assert (tmp_path / GAS_DAY).read_bytes() == (
        b"time,device,log,id,meter,flow\r\n2030-01-31T14:00:00.000Z,well,hourly,id-2030-01-31T14:00:00Z,'=M-17,1.5\r\n"
    )
    assert not (tmp_path / "out/well/audit").exists()


async def test_a_late_record_joins_its_own_file_in_order_and_a_repeated_one_does_not(tmp_path, files):
    async with files() as plant:
        await plant.feed.store([record("2030-01-31T14:00:00Z", flow=-1.0, note="=cmd()\nnext")])
        await until((tmp_path / GAS_DAY).exists)
        await plant.feed.store([record("2030-01-31T14:00:00Z"), record("2030-01-30T15:00:00Z", id=7, **{"@x": True})])
        await until(lambda: len(rows(tmp_path / GAS_DAY)) > 1)
    assert [(row["flow"], row["note"], row["values.id"], row["'@x"]) for row in rows(tmp_path / GAS_DAY)] == [
        ("", "", "7", "true"),
        ("-1.0", "'=cmd()\nnext", "", ""),
    ]


async def test_a_record_with_no_time_or_one_far_ahead_is_delivered_too(tmp_path, files, now):
    async with files(format="jsonl") as plant:
        await plant.feed.store([record(None), record("2090-01-01T16:00:00Z", flow=float("nan"))])
        await until((ahead := tmp_path / "out/well/hourly/2090-01-01T090000-0600.jsonl").exists)
        now[0] += 86400
        await until((timeless := tmp_path / "out/well/hourly/2030-01-31T090000-0600.jsonl").exists)
    assert (json.loads(ahead.read_text())["flow"], json.loads(timeless.read_text())["time"]) == (None, None)


async def test_a_record_that_was_stored_while_the_clock_was_years_ahead_does_not_wait_for_that_year(
    tmp_path, files, now
):
    async with files() as plant:
        true_time, now[0] = now[0], parse_time("2042-02-01T00:00:00Z")
        await plant.feed.store([record("2042-02-01T00:00:00Z")])
        await until(lambda: list(tmp_path.glob("out/.pending/*/*/*")))
        now[0] = true_time
        await until(lambda: rows(tmp_path / "out/well/hourly/2042-01-31T090000-0600.csv"), 10)


async def test_records_wait_for_a_folder_that_cannot_be_written(tmp_path, files):
    (tmp_path / "out").write_text("a file is in the way")
    async with files() as plant:
        await plant.feed.store([record("2030-01-31T14:00:00Z")])
        await until(lambda: "exists" in plant.health.reason)
        (tmp_path / "out").unlink()
        await until(lambda: rows(tmp_path / GAS_DAY) and plant.health.up)


async def test_a_file_that_someone_has_changed_is_kept_and_holds_up_no_other(tmp_path, files):
    (tmp_path / GAS_DAY).parent.mkdir(parents=True)
    (tmp_path / GAS_DAY).write_text("Zeit;Menge\n1;2\n")
    async with files() as plant:
        await plant.feed.store([record("2030-01-31T14:00:00Z"), record("2030-01-31T14:00:00Z", log="daily")])
        await until(lambda: plant.alarms.is_active(GATEWAY_DEVICE, "delivery.failing"))
        assert rows(tmp_path / GAS_DAY.replace("hourly", "daily"))
        assert (tmp_path / GAS_DAY).read_text() == "Zeit;Menge\n1;2\n"
        (tmp_path / GAS_DAY).unlink()
        await until(lambda: rows(tmp_path / GAS_DAY) and not plant.alarms.is_active(GATEWAY_DEVICE, "delivery.failing"))


@pytest.mark.parametrize(
    ("name", "level"), [("..", "%2E."), ("../a", "%2E.%2Fa"), ("history:1", "history%3A1"), ("Pümpe 7", "Pümpe 7")]
)
def test_a_name_stays_one_level_of_the_path(name, level):
    assert folder_name(name) == level


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"logs": ["hourl"]}, "no device has a log 'hourl'"),
        ({"parameters": ["meter", "lease"]}, "no device has a parameter 'lease'"),
        ({"at": "25:00"}, "is not a time of day"),
        ({"every": "100ms"}, "from 1s to 366d"),
    ],
)
def test_a_slip_in_the_site_file_is_named(tmp_path, keys, cause):
    device = {"name": "a", "address": 1, "parameters": {"meter": 17}, "logs": [{"name": "hourly", "source": "audit"}]}
    lines = [{"name": "wells", "port": "/dev/ttyS9", "protocol": "bsap", "devices": [device]}]
    with pytest.raises(SiteError, match=cause):
        load_site(write_site(tmp_path, lines=lines, files={"folder": "out", **keys}), CATALOGUE)
