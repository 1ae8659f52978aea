"""`make bench`: runs every benchmark, and ends with a list of the targets that were missed and the runs that failed."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from benchmarks import journal, mqtt, scale
from benchmarks.report import missed_targets

FOLDER = Path(__file__).parent
PARTS = {"journal": journal.PARTS, "mqtt": mqtt.PARTS, "scale": scale.PARTS}

SIDE_BY_SIDE = (
    ("iso10368",),
    ("cooper2179", "journal wear"),  # A busy disk would delay the commands of the first, so all such work comes later.
    ("bsap_rbe", "journal build"),
    ("bsap_ip_scan", "bsap_scan", "metered", "mqtt uplink", "scale ten-thousand"),
)
"""These queues run at the same time, before all others. Their figures are counts, or are set by a slow line."""
NOT_TIMED = ("iso10368", "journal build", "journal wear", "metered")
"""These get only the processor time that the others leave."""


class Run(NamedTuple):
    job: str
    output: str
    status: int


def all_jobs() -> list[str]:
    """Each file that can be run, or each of its parts."""
    files = sorted(path.stem for path in FOLDER.glob("[a-z]*.py") if '"__main__"' in path.read_text())
    return [f"{file} {part}".strip() for file in files for part in PARTS.get(file, [""])]


def run(job: str) -> Run:
    file, *parts = job.split()
    priority = ["nice", "-n", "19"] if job in NOT_TIMED else []
    command = [*priority, sys.executable, "-m", f"benchmarks.{file}", *parts, *sys.argv[1:]]
    start = time.monotonic()
    with tempfile.TemporaryFile("w+") as log:  # A pipe would stay open if a failed run left a process behind.
        status = subprocess.run(command, stdout=log, stderr=log, check=False).returncode
        log.seek(0)
        output = log.read()
    print(f"== {job}, in {time.monotonic() - start:.0f} s\n{output}", flush=True)
    return Run(job, output, status)


def run_all() -> list[Run]:
    with ThreadPoolExecutor(len(SIDE_BY_SIDE)) as threads:
        queues = threads.map(lambda queue: [run(job) for job in queue], SIDE_BY_SIDE)
        runs = [each for queue in queues for each in queue]
    done = {each.job for each in runs}
    return runs + [run(job) for job in all_jobs() if job not in done]


def main() -> None:
    start = time.monotonic()
    compileall.compile_dir(FOLDER.parent / "gateway", quiet=1)  # as pip does when it installs
    print("Each benchmark prints its figures when it ends. The first come within a minute.\n", flush=True)
    with tempfile.TemporaryDirectory() as journals:
        os.environ.setdefault("OLDWIRE_JOURNALS", journals)
        runs = run_all()
    faults = [f"{each.job}: {line}" for each in runs for line in missed_targets(each.output)]
    faults += [f"{each.job}: FAILED, with status {each.status}" for each in runs if each.status]
    print(f"== {len(runs)} benchmarks, in {(time.monotonic() - start) / 60:.1f} minutes")
    print("\n".join(faults) or "Every target was met.")
    sys.exit(1 if faults else 0)


if __name__ == "__main__":
    main()
