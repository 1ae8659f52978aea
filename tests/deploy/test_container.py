"""What deploy/container.sh asks of a container engine, which here only records its calls. `make lab` uses podman."""

import json
import os
import subprocess
import sys

import pytest

from tests.rig.machine import ROOT

ENGINE = f"""#!{sys.executable} -IS
import json, os, sys
call = sys.argv[1:]
with open(os.environ["CALLS"], "a") as calls:
    print(json.dumps(call), file=calls)
for word, (status, text) in json.loads(os.environ["REPLIES"]).items():
    if any(word in each for each in call):
        print(text, file=sys.stderr if status else sys.stdout)
        sys.exit(status)
"""
LABEL, STATE = ".Config.Labels", ".State.Running"


@pytest.fixture
def site(tmp_path):
    (tmp_path / "north field").mkdir()
    (site := tmp_path / "north field" / "wells.yaml").touch()
    return site


@pytest.fixture
def container_sh(tmp_path):
    """`replies` gives the status and the text with which the engine answers a call that has a word."""
    (engine := tmp_path / "engine").write_text(ENGINE)
    engine.chmod(0o755)

    def run(*arguments, replies=None, **variables):
        (calls := tmp_path / "calls").write_text("")
        replies = {"--version": (0, "Docker version 28"), LABEL: (1, "no such container")} | (replies or {})
        variables |= {"OLDWIRE_ENGINE": engine, "CALLS": calls, "REPLIES": json.dumps(replies)}
        command = [ROOT / "deploy" / "container.sh", *arguments]
        ended = subprocess.run(command, env=os.environ | variables, cwd=tmp_path, capture_output=True, text=True)
        ended.calls = [json.loads(line) for line in calls.read_text().splitlines()]
        ended.verbs = [call[0] for call in ended.calls if call[0] not in ("--version", "container")]
        return ended

    return run


def started_with(ended, option):
    [start] = [call for call in ended.calls if "--detach" in call]
    return [start[at + 1] for at, word in enumerate(start) if word == option]


def test_the_demo_is_built_with_its_broker_and_publishes_no_port(container_sh):
    _, build, run = container_sh("demo").calls
    assert "OLDWIRE_DEMO=yes" in build
    assert ROOT.samefile(build[-1])
    assert run[-2:] == [build[build.index("--tag") + 1], "demo"]
    assert "--network host" in " ".join(run)
    assert "--publish" not in run


def test_a_site_is_built_checked_and_started_with_its_folder_read_only(container_sh, site):
    ended = container_sh("north field/wells.yaml", "--device", "/dev/ttyUSB0")
    assert (ended.returncode, ended.verbs) == (0, ["build", "run", "run", "exec", "logs"])
    assert started_with(ended, "--volume") == [f"{site.parent}:/etc/oldwire:ro", "oldwire:/var/lib/oldwire"]
    assert started_with(ended, "--device") == ["/dev/ttyUSB0"]
    assert started_with(ended, "run")[-1] == "/etc/oldwire/wells.yaml"


def test_the_folder_is_writable_when_asked(container_sh, site):
    assert f"{site.parent}:/etc/oldwire:rw" in started_with(container_sh("--writable", site), "--volume")


def test_a_folder_that_the_container_may_not_write_is_named_before_the_start(container_sh, site):
    ended = container_sh("--writable", site, replies={"--entrypoint": (1, "")})
    assert (ended.returncode, ended.verbs) == (1, ["build", "run", "run"])
    assert f"may not write {site.parent}" in ended.stderr


def test_a_journal_beside_the_site_file_is_mounted_writable(container_sh, site):
    (site.parent / "data").mkdir()
    (site.parent / "data" / "journal.sqlite").touch()
    assert f"{site.parent}/data:/etc/oldwire/data:rw" in started_with(container_sh(site), "--volume")


def test_a_second_run_replaces_the_container_and_keeps_its_volume(container_sh, site):
    ended = container_sh(site, replies={LABEL: (0, str(site))}, OLDWIRE_IMAGE="ready")
    assert ended.verbs == ["run", "stop", "rm", "run", "exec", "logs"]
    assert ["rm", "oldwire"] in ended.calls


def test_a_bad_site_file_leaves_the_running_gateway_alone(container_sh, site):
    ended = container_sh(site, replies={LABEL: (0, str(site)), "wells.yaml": (2, "wells.yaml:3: unknown key")})
    assert (ended.returncode, ended.verbs, ended.stderr) == (2, ["build", "run"], "wells.yaml:3: unknown key\n")


def test_another_sites_container_is_left_alone(container_sh, site):
    ended = container_sh(site, replies={LABEL: (0, "/srv/south-field/site.yaml")})
    assert (ended.returncode, ended.verbs) == (1, ["build", "run"])
    assert "set OLDWIRE_NAME" in ended.stderr


def test_a_gateway_that_exits_at_its_start_is_stopped_and_its_log_is_shown(container_sh, site):
    ended = container_sh(site, replies={"HEARTBEAT": (1, ""), STATE: (0, "true 1"), "logs": (0, "the cause")})
    assert (ended.returncode, ended.verbs[-2:]) == (1, ["stop", "logs"])
    assert ended.stderr == "the cause\nThe gateway did not start.\n"


@pytest.mark.parametrize("arguments", [(), ("--writable",), ("missing.yaml",), ("north field",)])
def test_without_a_site_file_nothing_is_built(container_sh, site, arguments):
    ended = container_sh(*arguments)
    assert (ended.returncode, ended.calls) == (2, [])
    assert "container.sh" in ended.stderr
