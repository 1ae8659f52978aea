"""How the time and memory of loading a site grow with its tags, written inline and in a table, and with its devices."""

import gc
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.report import QUICK, figure
from gateway.mapping.loader import load_site
from gateway.service.catalogue import CATALOGUE

FEW = 2000 if QUICK else 10_000
ROUNDS = 1 if QUICK else 3
"""The fastest of them counts, since one short load is at the mercy of the machine."""
DEVICES = 4
COLUMNS = ("name", "source", "unit", "scale", "register")


def write_site(folder: Path, tags: int, *, inline: bool) -> Path:
    with (path := folder / "site.yaml").open("w") as site:
        site.write("site: bench\nmodbus:\nlines:\n- name: wells\n  port: /dev/null\n  protocol: bsap\n  devices:\n")
        for number in range(1, DEVICES + 1):
            site.write(f"  - name: rtu{number}\n    address: {number}\n    modbus_unit: {number}\n")
            rows = ((f"flow_{n}", f"FT{n}.PV.", "m3/h", "0.1", str(400_001 + 2 * n)) for n in range(tags // DEVICES))
            if inline:
                site.write("    tags:\n")
                site.writelines(f"    - {{{', '.join(map('{}: {}'.format, COLUMNS, row))}}}\n" for row in rows)
            else:
                site.write(f"    tags: rtu{number}.csv\n")
                with (folder / f"rtu{number}.csv").open("w") as table:
                    table.write(f"{','.join(COLUMNS)}\n")
                    table.writelines(f"{','.join(row)}\n" for row in rows)
    return path


def measure(tags: int, inline: bool) -> tuple[float, float, float]:
    """Seconds of processor time, then megabytes added to the process: at the peak, and afterwards."""
    with tempfile.TemporaryDirectory() as folder:
        load_site(write_site(Path(folder), DEVICES, inline=inline), CATALOGUE)  # Imports are not what is measured.
        path = write_site(Path(folder), tags, inline=inline)
        before, start = psutil.Process().memory_info().rss, time.process_time()
        site = load_site(path, CATALOGUE)
        seconds, after = time.process_time() - start, psutil.Process().memory_info().rss
    assert sum(len(device.tags) for device in site.lines[0].devices) == tags
    return seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - before) / 1e6, (after - before) / 1e6


def seconds_for_devices(count: int) -> float:
    """Each device has a run of its own, so that no two share their profile's 20 tags."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tags = "".join(f"- {{name: flow_{n}, source: 'R{{{{run}}}}.F{n}.', unit: m3/h}}\n" for n in range(20))
        (folder / "run.yaml").write_text(f"tags:\n{tags}logs: [{{name: hourly, source: 'archive:1'}}]\n")
        rows = "".join(f"well{n},{n // 100 + 1}/{n % 100 + 1},{n}\n" for n in range(count))
        (folder / "wells.csv").write_text(f"name,address,parameters.run\n{rows}")
        line = "name: wells, port: /dev/null, protocol: bsap, timezone: UTC, profile: run, devices: wells.csv"
        (folder / "site.yaml").write_text(f"site: bench\nlines: [{{{line}}}]\n")
        start = time.process_time()
        site = load_site(folder / "site.yaml", CATALOGUE)
        assert len(site.lines[0].devices) == count
        return time.process_time() - start


def collect_as_the_command_does() -> None:
    gc.set_threshold(50_000)


def main() -> None:
    collect_as_the_command_does()
    seconds_for_devices(1)  # Imports are not what is measured.
    few, many = (min(seconds_for_devices(count) for _ in range(ROUNDS)) for count in (500, 5000))
    figure("Loading 5,000 devices from one table, with a profile of 20 tags", many, "s")
    figure("  over the time for 500", many / few, "times", at_most=11)
    for inline, where in ((False, "in CSV tables"), (True, "inline")):
        with multiprocessing.get_context("spawn").Pool(1, collect_as_the_command_does, maxtasksperchild=1) as pool:
            rounds = [[pool.apply(measure, (tags, inline)) for tags in (FEW, 10 * FEW)] for _ in range(ROUNDS)]
        (few, _, _), (many, peak, kept) = map(min, zip(*rounds, strict=True))
        figure(f"Loading {10 * FEW:,} tags {where}", many, "s")
        figure(f"  over the time for {FEW:,}", many / few, "times", at_most=11)
        figure("  memory added at the peak", peak, "MB")
        figure("  memory kept", kept, "MB")


if __name__ == "__main__":
    main()
