"""Scans and browses inside a running gateway, on a paused clock."""

import asyncio
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest

from gateway.core.scanning import Browsed, Place, Progress, ScanRefused
from gateway.core.supervision import stop
from gateway.model import GATEWAY_DEVICE, Action, Alarm, Outcome
from gateway.protocols.bsap.alarms.messages import Kind
from gateway.protocols.bsap.frames import Frame
from gateway.protocols.bsap.framing import Framer, RawFrame
from gateway.service.lines import LineRunner
from gateway.service.scan.scanner import SiteScanner
from gateway.service.simulation import build_simulator
from gateway.sim.bsap.alarms import AlarmSystem
from gateway.sim.bsap.network import Network
from gateway.sim.bsap.node import Node
from gateway.sim.bsap.signals import Signal
from gateway.sim.ends import MemoryEnd
from gateway.sim.line import SimulatedLine
from tests.rig.machine import until
from tests.rig.plant import bare_site, running_plant
from tests.rig.scan import LEVEL, PORT, control, described, node, paced, playing
from tests.service.scan.test_harmless import ALARM, REPORT

pytestmark = pytest.mark.looptime

LINE, NEW_PORT = Place(line="hidden"), Place(port=PORT)
REFERENCE = 29490
"""What a control has in analog:80: 90 % of full scale."""
QUICK = {"listen": "1s", "baud": "9600"}


@asynccontextmanager
async def running(site, cable):
    """A plant whose lines are all on this cable, and its scanner."""
    async with running_plant(bare_site(site.path.parent)) as plant:
        plant.site = site
        runners = {line.name: LineRunner(line, plant, cable.open) for line in site.lines}
        tasks = [asyncio.create_task(runner.run()) for runner in runners.values()]
        scanner = SiteScanner(lambda: plant.site, runners.get, cable.open)
        await asyncio.sleep(5)
        try:
            yield SimpleNamespace(plant=plant, scanner=scanner)
        finally:
            await scanner.close()
            await stop(*tasks)


async def scanned(scanner, place, **options):
    await scanner.scan(place, options)
    await until(lambda: scanner.report(place).progress is not Progress.RUNNING, 3600)
    return scanner.report(place)


async def listed(scanner, browsed):
    await scanner.browse(browsed)
    await until(lambda: scanner.listing(browsed).progress is not Progress.RUNNING, 600)
    return scanner.listing(browsed)


async def shown(listing, source):
    await until(lambda: source in listing.watch([source]))
    return listing.watch([source])[source][0].value


async def operate(plant, device, action, **arguments):
    result = await plant.commands.submit(Action(device=device, action=action, arguments=arguments, who="olga"))
    assert result.outcome is Outcome.DONE, result.reason


def signals(count):
    return [Signal("@GV.LEVEL.", 1.5), *(Signal(f"TANK{number}.LEVEL.", float(number)) for number in range(count))]


def wells(tmp_path, **keys):
    return described(tmp_path, "bsap", node(1), timezone="UTC", **keys)


def sent_by(plant):
    sent = []
    plant.lines["hidden"].taps.append(lambda traffic: traffic.direction == ">" and sent.append(traffic.data))
    return sent


def addresses(sent):
    return {Frame.decode(raw).address for raw in Framer().feed(b"".join(sent)) if isinstance(raw, RawFrame)}


async def test_new_node_on_a_running_line_is_found_and_read_and_keeps_its_alarm(tmp_path):
    old, new = Node(1, signals(3)), Node(5, signals(40), immediate=True)
    new.outbox.append(ALARM)
    async with running(wells(tmp_path), paced(Network([old, new]))) as site:
        report = await scanned(site.scanner, LINE, address="1-8")
        assert [(device.name, device.keys) for device in report.devices] == [
            ("node5", {"address": 5, "set_clock": False})
        ]
        listing = await listed(site.scanner, Browsed(LINE, found=report.devices[0].id))
        assert len(listing.points) == 41
        assert await shown(listing, "TANK7.LEVEL.") == 7.0
        assert list(new.outbox) == [ALARM]
        assert site.plant.devices["n1"].online
        assert not +site.plant.lines["hidden"].errors


async def test_open_page_does_not_fill_the_queue_of_a_node_that_holds_a_message(tmp_path):
    new = Node(5, signals(3), immediate=False)
    async with running(wells(tmp_path), paced(Network([Node(1, signals(3)), new]))) as site:
        report = await scanned(site.scanner, LINE, address="5")
        listing = await listed(site.scanner, Browsed(LINE, found=report.devices[0].id))
        await shown(listing, "TANK1.LEVEL.")
        await asyncio.sleep(10)
        new.outbox.append(REPORT)
        for _ in range(120):
            listing.watch(["TANK1.LEVEL."])
            await asyncio.sleep(1)
        assert (new.outbox[0], len(new.outbox)) == (REPORT, 2)  # and one response
        assert "is queued" in listing.problem


async def test_response_that_an_earlier_browse_left_does_not_block_the_next(tmp_path):
    new = Node(5, signals(3), immediate=False)
    async with running(wells(tmp_path), paced(Network([Node(1, signals(3)), new]))) as site:
        report = await scanned(site.scanner, LINE, address="5")
        browsed = Browsed(LINE, found=report.devices[0].id)
        await site.scanner.browse(browsed)
        while not new.outbox:
            await asyncio.sleep(0.001)
        new.alive = False  # A fade of the link, between the request and its poll
        await asyncio.sleep(60)
        new.alive = True
        listing = await listed(site.scanner, browsed)
        assert (listing.problem, len(listing.points)) == (None, 4)


async def test_scan_of_a_running_line_leaves_its_devices_most_of_their_reads(tmp_path):
    async with running(wells(tmp_path, interval="10ms"), paced(Network([Node(1, signals(3))]))) as site:
        health = site.plant.devices["n1"].health

        async def requests_in_20_s():
            before = health.requests
            await asyncio.sleep(20)
            return health.requests - before

        alone = await requests_in_20_s()
        await site.scanner.scan(LINE, {})
        assert 0.7 * alone < await requests_in_20_s() < alone
        assert site.scanner.report(LINE).progress is Progress.RUNNING
        await site.scanner.stop_scan(LINE)
        assert site.scanner.report(LINE).progress is Progress.STOPPED
        assert health.failures == 0


@pytest.mark.parametrize("immediate", [True, False])
async def test_alarm_that_comes_up_while_a_running_node_is_browsed_is_stored(tmp_path, immediate):
    level, *others = signals(600)
    rtu = Node(1, [level, *others], immediate=immediate)
    AlarmSystem(rtu).watch(level, {Kind.HIGH: 90.0})
    async with running(wells(tmp_path), paced(Network([rtu]))) as site:
        browsed = Browsed(LINE, "n1")
        await site.scanner.browse(browsed)
        await until(lambda: site.scanner.listing(browsed).points)
        level.value = 99.0
        await until(lambda: site.scanner.listing(browsed).progress is Progress.FINISHED, 600)
        assert len(site.scanner.listing(browsed).points) == 601
        assert [(alarm.name, alarm.value) for alarm in site.plant.seen.of(Alarm) if alarm.active] == [
            ("@GV.LEVEL.:high", 99.0)
        ]
        assert site.plant.devices["n1"].health.failures == 0


async def test_values_are_read_only_while_a_page_asks_and_the_port_is_then_closed(tmp_path):
    cable = playing(described(tmp_path, "cooper2179", control(7)))
    async with running(bare_site(tmp_path), cable) as site:
        report = await scanned(site.scanner, NEW_PORT, protocol="cooper2179", address="7", **QUICK)
        assert report.line_keys == {"port": PORT, "baud": 9600, "protocol": "cooper2179"}
        listing = await listed(site.scanner, Browsed(NEW_PORT, found=report.devices[0].id))
        assert await shown(listing, "analog:80") == REFERENCE
        await asyncio.sleep(10)
        assert not listing.is_busy
        assert listing.watch(["analog:80"])["analog:80"][1] > 3
        await until(lambda: listing.watch(["analog:80"])["analog:80"][1] < 1)


async def test_running_control_is_browsed_through_its_driver(tmp_path):
    feeder = described(tmp_path, "cooper2179", control(7))
    async with running(feeder, playing(feeder)) as site:
        listing = await listed(site.scanner, Browsed(LINE, "c7"))
        assert not [point for point in listing.points if point.source.startswith("change")]
        assert await shown(listing, "analog:80") == REFERENCE
        assert site.plant.devices["c7"].online


async def test_bsap_ip_rtu_is_browsed_before_and_after_it_has_a_line(tmp_path):
    place = Place(port="udp://127.0.0.1:1234")  # It only names the kind of port: the cable is in memory.
    plant = described(tmp_path, "bsap-ip", {"name": "rtu", "tags": [LEVEL]}, port=place.port)
    cable = SimulatedLine(build_simulator(plant.lines[0]))  # Datagrams come whole, at no baud rate.
    async with running(bare_site(tmp_path), cable) as site:
        (found,) = (await scanned(site.scanner, place, protocol="bsap-ip", listen="1s")).devices
        assert isinstance(await shown(await listed(site.scanner, Browsed(place, found=found.id)), "@GV.LEVEL."), float)
    async with running(plant, SimulatedLine(build_simulator(plant.lines[0]))) as site:
        assert isinstance(await shown(await listed(site.scanner, Browsed(LINE, "rtu")), "@GV.LEVEL."), float)
        assert not +site.plant.lines["hidden"].errors
        with pytest.raises(ScanRefused, match="no addresses to try"):
            await site.scanner.scan(LINE, {})


async def test_port_with_another_master_is_offered_as_a_line_that_only_listens(tmp_path):
    old_host = wells(tmp_path)
    async with playing(old_host) as cable, running_plant(old_host, cable.open):

        async def tap(settings, receiver):
            assert settings.read_only
            return MemoryEnd(cable, settings, receiver)

        report = await scanned(SiteScanner(lambda: bare_site(tmp_path), {}.get, tap), NEW_PORT)
    assert report.line_keys == {"port": PORT, "baud": 9600, "protocol": "bsap", "mode": "listen"}
    assert report.devices == report.effects == []


async def test_node_behind_a_radio_on_a_new_port_is_found_and_read(tmp_path):
    cable = playing(described(tmp_path, "bsap", node(3, station=5), radio="rds92"), tick=0.02)
    async with running(bare_site(tmp_path), cable) as site:
        report = await scanned(site.scanner, NEW_PORT, station="5", address="3", **QUICK)
        assert (report.line_keys["radio"], report.line_keys["protocol"]) == ("rds92", "bsap")
        (found,) = report.devices
        assert (found.name, found.keys["station"]) == ("station5-node3", 5)
        listing = await listed(site.scanner, Browsed(NEW_PORT, found=found.id))
        assert isinstance(await shown(listing, "@GV.LEVEL."), float)


async def test_new_device_is_found_behind_a_station_of_a_running_radio_line(tmp_path):
    (tmp_path / "all").mkdir()
    whole = described(tmp_path / "all", "cooper2179", control(7, station=5), control(2, station=9), radio="rds92")
    site = described(tmp_path, "cooper2179", control(7, station=5), radio="rds92", interval="10s")
    async with running(site, paced(build_simulator(whole.lines[0]), tick=0.02)) as site:
        with pytest.raises(ValueError, match="give the radio station"):
            await site.scanner.scan(LINE, {})
        (found,) = (await scanned(site.scanner, LINE, station="9", address="1-3")).devices
        assert found.keys == {"station": 9, "address": 2}
        assert await shown(await listed(site.scanner, Browsed(LINE, found=found.id)), "analog:80") == REFERENCE


async def test_nothing_is_sent_to_a_device_whose_scan_is_stopped(tmp_path):
    site = described(tmp_path, "bsap", node(1), node(2), timezone="UTC")
    async with running(site, paced(Network([Node(1, signals(3)), Node(2, signals(3))]))) as site:
        listing = await listed(site.scanner, Browsed(LINE, "n2"))
        await operate(site.plant, "n2", "stop-scan")
        await asyncio.sleep(1)
        sent = sent_by(site.plant)
        assert not (await scanned(site.scanner, LINE, address="1-4")).devices
        with pytest.raises(ScanRefused, match="the scan of n2 was stopped by olga"):
            await site.scanner.browse(Browsed(LINE, "n2"))
        assert listing.watch(["TANK1.LEVEL."]) == {}
        await asyncio.sleep(5)
        assert "stopped by olga" in listing.problem
        assert addresses(sent) == {1, 3, 4}


async def test_pause_ends_a_scan_and_the_port_stays_the_lines(tmp_path):
    async with running(wells(tmp_path), paced(Network([Node(1, signals(3))]))) as site:
        await site.scanner.scan(LINE, {})
        await asyncio.sleep(3)
        await operate(site.plant, GATEWAY_DEVICE, "pause-line", line="hidden")
        sent = sent_by(site.plant)
        await asyncio.sleep(10)
        assert "paused" in site.scanner.report(LINE).problem
        with pytest.raises(ScanRefused, match="paused by olga"):
            await site.scanner.scan(LINE, {})
        with pytest.raises(ScanRefused, match="belongs to line hidden"):
            await site.scanner.scan(NEW_PORT, {})
        assert sent == []


async def test_line_that_only_listens_is_neither_scanned_nor_browsed(tmp_path):
    async with running(wells(tmp_path, mode="listen"), paced(Network([Node(1, signals(3))]))) as site:
        with pytest.raises(ScanRefused, match="only listens"):
            await site.scanner.scan(LINE, {})
        with pytest.raises(ScanRefused, match="only listens"):
            await site.scanner.browse(Browsed(LINE, "n1"))


async def test_reload_that_gives_the_port_to_a_line_takes_it_from_the_browse(tmp_path):
    async with running(bare_site(tmp_path), paced(Network([Node(1, signals(600))]))) as site:
        report = await scanned(site.scanner, NEW_PORT, protocol="bsap", address="1", **QUICK)
        browsed = Browsed(NEW_PORT, found=report.devices[0].id)
        await site.scanner.browse(browsed)
        listing = site.scanner.listing(browsed)
        await until(lambda: listing.points)
        site.plant.site = wells(tmp_path)
        await site.scanner.make_way([])
        listing.watch(["TANK1.LEVEL."])
        assert not listing.is_busy
        assert site.scanner.listing(browsed) is site.scanner.report(NEW_PORT) is None


async def test_silent_port_ends_with_advice_in_the_consoles_words(tmp_path):
    async with running(bare_site(tmp_path), paced(Network([]))) as site:
        report = await scanned(site.scanner, NEW_PORT, protocol="bsap", address="1", **QUICK)
        assert report.line_keys is None
        assert "“Parity: even” or odd" in "\n".join(report.advice)
        assert "--" not in "\n".join(report.advice)
