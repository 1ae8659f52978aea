from datetime import UTC, datetime

import psycopg
import pytest

from gateway.mapping.loader import load_site
from gateway.mapping.problems import SiteError
from gateway.north.postgres.server import serve
from gateway.north.postgres.settings import PostgresKeys
from gateway.service.catalogue import CATALOGUE
from tests.rig.deliveries import delivering, record
from tests.rig.garbage import cyclic_garbage
from tests.rig.machine import free_port, until
from tests.rig.postgres import Postgres
from tests.rig.process import write_site

pytestmark = pytest.mark.slow
AWKWARD = "'); DROP TABLE oldwire_records; -- %s \\u0000 \\\0"


@pytest.fixture
async def postgres():
    async with Postgres() as running:
        yield running


async def test_records_alarms_and_samples_arrive_with_their_text_as_text(tmp_path, postgres):
    keys = PostgresKeys(url=postgres.url, send=["records", "alarms", "samples"], parameters=["meter"])
    async with delivering(tmp_path, serve, keys) as plant:
        await plant.feed.store([record("2030-01-31T14:00:00Z", flow=float("nan"), note=AWKWARD), record(None)])
        plant.feed.publish([("L", 1.5), ("L", 2.5), ("N", "on")])
        plant.feed.fail(["L"], "unplugged")
        plant.feed.set_alarm("door", active=True, severity=700, message="open", value=True)
        await until(lambda: plant.health.backlog() == 0)
        assert "secret-word" not in plant.health.address
    assert postgres.rows("SELECT site, device, log, time, meter, fields FROM oldwire_records ORDER BY time") == [
        (
            "test",
            "well",
            "hourly",
            datetime(2030, 1, 31, 14, tzinfo=UTC),
            "=M-17",
            {"flow": None, "note": AWKWARD[:-1] + "\ufffd"},
        ),
        ("test", "well", "hourly", None, "=M-17", {"flow": 1.5}),
    ]
    assert postgres.rows("SELECT name, active, severity, value FROM oldwire_alarms") == [("door", True, 700, True)]
    life = "SELECT change, raised_at = time, cleared_at, shelved FROM oldwire_alarms"
    assert postgres.rows(life) == [("raised", True, None, False)]
    assert postgres.rows("SELECT tag, value, text, quality, reason FROM oldwire_samples ORDER BY number") == [
        ("level", 1.5, None, "good", None),
        ("level", 2.5, None, "good", None),
        ("note", None, "on", "good", None),
        ("level", 2.5, None, "bad", "unplugged"),
    ]


async def test_an_outage_loses_nothing_and_a_repeated_record_is_there_once(tmp_path, postgres):
    first, second = record("2030-01-31T14:00:00Z"), record("2030-01-31T15:00:00Z")
    async with delivering(tmp_path, serve, PostgresKeys(url=postgres.url)) as plant:
        await plant.feed.store([first])
        await until(lambda: plant.health.backlog() == 0)
        await postgres.crash()
        await plant.feed.store([first, second])
        await until(lambda: not plant.health.up)
        assert "secret-word" not in plant.health.reason
    await postgres.start()
    async with delivering(tmp_path, serve, PostgresKeys(url=postgres.url, parameters=["meter"])) as plant:
        await until(lambda: plant.health.backlog() == 0)
    assert postgres.rows("SELECT id, meter FROM oldwire_records ORDER BY id") == [
        (first.id, None),
        (second.id, "=M-17"),
    ]


async def test_an_account_that_may_only_insert_works_once_the_tables_are_there(tmp_path, postgres):
    postgres.rows("CREATE ROLE gateway LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC")
    keys = PostgresKeys(url=postgres.url.replace("scada", "gateway"), send=["records"])
    async with delivering(tmp_path, serve, keys) as plant:
        await plant.feed.store([record("2030-01-31T14:00:00Z")])
        await until(lambda: "permission denied" in plant.health.reason)
        columns = "site text, device text, log text, id text, time timestamptz, fields jsonb, PRIMARY KEY (site, id)"
        postgres.rows(f"CREATE TABLE oldwire_records ({columns}); GRANT INSERT ON oldwire_records TO gateway")
        await until(lambda: postgres.rows("SELECT id FROM oldwire_records") and plant.health.up)


async def test_a_refused_connection_is_freed_without_the_garbage_collector(tmp_path):
    keys = PostgresKeys(url=f"postgresql://scada@127.0.0.1:{free_port()}/scada")
    with cyclic_garbage() as garbage:
        async with delivering(tmp_path, serve, keys) as plant:
            await until(lambda: "refused" in (plant.health.reason or ""))
    assert psycopg.OperationalError not in garbage


def test_a_bad_url_is_refused_without_its_password(tmp_path):
    with pytest.raises(SiteError, match="is not a URL") as refusal:
        load_site(write_site(tmp_path, lines=[], postgres={"url": "postgres:/me:secret-word@host"}), CATALOGUE)
    assert "secret-word" not in str(refusal.value)
