"""Changes to the site file: what they do to its text, and what they may not reach."""

import base64
import io
import json
import zipfile
from textwrap import dedent

import openpyxl
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from gateway.mapping.editing.changes import MAX_SHEET_BYTES, BadChange, Proposal
from gateway.mapping.editing.revision import revise
from gateway.service.catalogue import CATALOGUE

SITE = """\
# The north field
site: north   # its name

lines:
  # Pads 1 to 4
  - name: wells
    port: /dev/ttyS0   # the upper socket
    protocol: bsap
    timezone: UTC
    devices:
      - name: rtu1
        address: 1
        tags:
          - {name: level, source: "@GV.AS2."}  # tank

      # spare
      - {name: rtu2, address: 2}

web:
"""
LINE = {"name": "east", "port": "/dev/ttyS1", "protocol": "bsap", "devices": [{"name": "e1", "address": 1}]}
TAG = {"name": "flow", "source": "@GV.F1.", "unit": "m³/h"}
EVERY_CHANGE = [
    {"op": "add-line", "line": LINE},
    {"op": "change-line", "line": "wells", "keys": {"baud": 19200, "port": "/dev/ttyS2", "timezone": None}},
    {"op": "add-devices", "line": "wells", "devices": [{"name": "rtu3", "address": 3}]},
    {"op": "add-tags", "device": "rtu1", "tags": [TAG]},
    {"op": "add-tags", "device": "e1", "tags": [TAG]},
    {"op": "remove-devices", "devices": ["rtu2"]},
]
CHANGED = """\
# The north field
site: north   # its name

lines:
  # Pads 1 to 4
  - name: wells
    port: /dev/ttyS2   # the upper socket
    protocol: bsap
    baud: 19200
    devices:
      - name: rtu1
        address: 1
        tags:
          - {name: level, source: "@GV.AS2."}  # tank
          - {name: flow, source: "@GV.F1.", unit: m³/h}

      # spare
      - name: rtu3
        address: 3
  - name: east
    port: /dev/ttyS1
    protocol: bsap
    devices:
      - name: e1
        address: 1
        tags:
          - {name: flow, source: "@GV.F1.", unit: m³/h}

web:
"""


def revised(folder, content, *changes):
    path, data = folder / "site.yaml", content if isinstance(content, bytes) else dedent(content).encode()
    path.write_bytes(data)
    return revise(path, data, Proposal(version="", changes=list(changes)).changes, CATALOGUE)


def refusal(folder, content, *changes):
    with pytest.raises(BadChange) as caught:
        revised(folder, content, *changes)
    return str(caught.value)


def change_wells(**keys):
    return {"op": "change-line", "line": "wells", "keys": keys}


def add_device(**keys):
    return {"op": "add-devices", "line": "wells", "devices": [{"name": "new", "address": 9, **keys}]}


def sheet(data, name="points.csv", **more):
    return {"op": "set-sheet", "device": "rtu1", "name": name, "data": base64.b64encode(data).decode(), **more}


@pytest.mark.parametrize(
    ("mark", "encoding", "newline"),
    [
        ("", "utf-8", "\n"),
        ("\ufeff", "utf-8", "\r\n"),
        ("", "utf-8", "\r"),
        ("\ufeff", "utf-16-le", "\r\n"),
        ("\ufeff", "utf-16-be", "\n"),
    ],
)
def test_only_the_changed_text_changes(tmp_path, mark, encoding, newline):
    before, after = ((mark + text.replace("\n", newline)).encode(encoding) for text in (SITE, CHANGED))
    assert revised(tmp_path, before, *EVERY_CHANGE).new == after


def test_a_file_in_a_windows_code_page_stays_in_it(tmp_path):
    before = SITE.replace("tank", "20 °C").encode("cp1252")
    after = revised(tmp_path, before, change_wells(description="5 °C")).new
    assert after == before.replace(b"UTC\n", b'UTC\n    description: "5 \xb0C"\n')
    assert "Save it as UTF-8" in refusal(tmp_path, before, change_wells(description="井"))


@pytest.mark.parametrize(
    "dump",
    [
        lambda site: yaml.safe_dump(site, sort_keys=False),
        lambda site: yaml.safe_dump(site, indent=6, explicit_start=True, explicit_end=True),
        lambda site: yaml.safe_dump(site, default_flow_style=True, width=30),
        lambda site: yaml.safe_dump(site, default_flow_style=None).rstrip(),
        lambda site: yaml.safe_dump(site, default_style="|").replace("!!int ", "").replace("!!null |-\n  null", ""),
        lambda site: json.dumps(site, indent=2),
        json.dumps,
    ],
    ids=["flush-dashes", "wide", "flow", "no-last-line-end", "block-texts", "json", "one-line"],
)
def test_any_layout_can_be_changed(tmp_path, dump):
    text = dump(yaml.safe_load(SITE))
    assert revised(tmp_path, text, *EVERY_CHANGE).site == revised(tmp_path, CHANGED).site
    emptied = revised(tmp_path, text, {"op": "remove-line", "line": "wells"})
    assert emptied.site.lines == ()
    assert [line.name for line in revised(tmp_path, emptied.new, EVERY_CHANGE[0]).site.lines] == ["east"]


@pytest.mark.parametrize("lines", ["", "lines:\n", "lines: []\n", "lines: ~\n", "lines:  # none yet\n"])
def test_an_empty_site_gets_its_first_line(tmp_path, lines):
    new = revised(tmp_path, f"site: north\n{lines}# the console\nweb:\n", EVERY_CHANGE[0]).new.decode()
    assert yaml.safe_load(new) == {"site": "north", "web": None, "lines": [LINE]}
    assert "\n  - name: east\n" in new
    assert new.count("#") == 1 + lines.count("#")


def test_a_device_in_braces_gets_a_line_for_each_tag(tmp_path):
    changes = [{"op": "add-tags", "device": "rtu2", "tags": [TAG | {"name": name}]} for name in "ab"]
    new = revised(tmp_path, SITE, *changes).new
    tags = ",".join(f'\n          {{name: {name}, source: "@GV.F1.", unit: m³/h}}' for name in "ab")
    assert new.decode() == SITE.replace("address: 2}", f"address: 2, tags: [{tags}]}}")


def test_the_first_key_of_a_line_can_go(tmp_path):
    text = SITE.replace("- name: wells", "- baud: 300\n    name: wells")
    assert revised(tmp_path, text, change_wells(baud=None)).site.lines[0].port.baud == 9600


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.text("a0 -:#,{}[]&*!|>'\"%@`?\\$~.é", min_size=1, max_size=8) | st.sampled_from(["null", "007", "no", "1.10"])
)
def test_text_stays_text(tmp_path_factory, text):
    if "${" not in text:
        changes = change_wells(description=text), add_device(parameters={"meter": text})
        [line] = revised(tmp_path_factory.getbasetemp(), SITE, *changes).site.lines
        assert (line.defaults.description, line.devices[-1].parameters) == (text, {"meter": text})


ANCHORED = """\
site: north
x-usual: &usual {protocol: bsap, timezone: UTC, baud: 300}
lines:
  - <<: *usual
    name: wells
    port: /dev/ttyS0
    devices:
      - name: rtu1
        address: 1
        tags: &tags
          - {name: level, source: "@GV.AS2."}
      - {name: rtu2, address: 2, tags: *tags}
"""


def test_anchors_stay_and_a_merged_key_is_overridden(tmp_path):
    new = revised(tmp_path, ANCHORED, change_wells(baud=1200)).new.decode()
    assert new == ANCHORED.replace("ttyS0\n", "ttyS0\n    baud: 1200\n")


@pytest.mark.parametrize(
    "change",
    [
        {"op": "add-tags", "device": "rtu1", "tags": [TAG]},
        {"op": "add-tags", "device": "rtu2", "tags": [TAG]},
        {"op": "remove-devices", "devices": ["rtu1"]},
        change_wells(baud=None),
        add_device(**{"<<": {"timeout": "2s"}}),
    ],
)
def test_a_change_that_would_reach_further_through_an_anchor_is_refused(tmp_path, change):
    assert "shared through an anchor" in refusal(tmp_path, ANCHORED, change)


def test_a_device_keeps_its_lines_profile_when_it_gets_tags_of_its_own(tmp_path):
    (tmp_path / "pump.yaml").write_text("tags: [{name: speed, source: PUMP.SPEED.}]")
    text = SITE.replace("timezone: UTC", "profile: pump")
    device = revised(tmp_path, text, {"op": "add-tags", "device": "rtu2", "tags": [TAG]}).site.lines[0].devices[1]
    assert {"speed", "flow"} <= {tag.name for tag in device.tags}


def test_a_bad_change_has_the_loaders_cause(tmp_path):
    assert refusal(tmp_path, SITE, change_wells(baud="fast")) == "site.yaml:10: baud must be a whole number."
    assert refusal(tmp_path, SITE, {"op": "remove-line", "line": "well"}).endswith("Did you mean 'wells'?")


def test_a_sheet_is_read_from_memory_with_its_warnings(tmp_path):
    revision = revised(tmp_path, SITE, sheet(b"Name;Source;Colour\r\nflow;@GV.F1.;red\r\n", "../../My points.CSV"))
    [path] = revision.sheets
    assert (path.parent, path.name[:10], path.suffix, path.exists()) == (tmp_path, "My-points-", ".csv", False)
    assert "flow" in [tag.name for tag in revision.site.lines[0].devices[0].tags]
    assert [warning for warning in revision.warnings if warning.startswith(path.name) and "Colour" in warning]
    name, data = revision.download()
    assert (name, zipfile.ZipFile(io.BytesIO(data)).namelist()) == ("site.zip", ["site.yaml", path.name])


def test_one_sheet_of_a_workbook_can_be_chosen(tmp_path):
    book = openpyxl.Workbook()
    for title in ("Pumps", "Tanks"):
        page = book.create_sheet(title)
        page.append(["name", "source"])
        page.append([title.lower(), "@GV.F1."])
    book.save(data := io.BytesIO())
    device = revised(tmp_path, SITE, sheet(data.getvalue(), "p.xlsx", sheet="Tanks")).site.lines[0].devices[0]
    assert device.tags[0].name == "tanks"


@pytest.mark.parametrize(
    ("name", "size", "cause"), [("p.yaml", 1, "must end in .csv"), ("p.csv", MAX_SHEET_BYTES + 1, "limit of 2 MB")]
)
def test_an_upload_must_be_a_sheet_of_a_fit_size(tmp_path, name, size, cause):
    assert cause in refusal(tmp_path, SITE, sheet(b"x" * size, name))


@pytest.fixture
def folder(tmp_path):
    """The site's folder. Beside it are files that the gateway can read, and that would load."""
    (folder := tmp_path / "site").mkdir()
    (tmp_path / "outside.csv").write_text("name,source\nprivate,@GV.P.\n")
    (tmp_path / "outside.yaml").write_text("description: private")
    (tmp_path / "outside.trace").write_text("10 02\n")
    (folder / "link.csv").symlink_to("../outside.csv")
    (folder / "up").symlink_to("..")
    (folder / "devices.csv").write_text("name,address,tags\nd,1,../outside.csv\n")
    (folder / "model.yaml").write_text('tags: "{{model}}.csv"')
    (folder / "key.pem").write_text("private")
    return folder


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (add_device(tags="../outside.csv"), "outside the site's folder"),
        (add_device(tags="../missing.csv"), "outside the site's folder"),
        (add_device(tags="..\\outside.csv"), "outside the site's folder"),
        (add_device(tags="link.csv"), "outside the site's folder"),
        (add_device(tags="up/outside.csv"), "outside the site's folder"),
        (add_device(tags="key.pem"), "a table must be a file that ends in"),
        (add_device(profile="../outside"), "there is no profile"),
        (add_device(profile="model", parameters={"model": "../outside"}), "outside the site's folder"),
        (add_device(logs=[{"name": "a", "source": "archive:1", "columns": "../outside.csv"}]), "outside the site's"),
        (change_wells(devices="devices.csv"), "outside the site's folder"),
        (change_wells(netfile="../outside.csv"), "outside the site's folder"),
        (change_wells(netfile="key.pem"), "a netfile must be a file that ends in"),
        (change_wells(mode="listen", port="replay://../outside.trace"), "outside the site's folder"),
        (change_wells(mode="listen", port="REPLAY://site.yaml"), "a recording must be a file that ends in"),
        (change_wells(port="key.pem"), "not a serial device"),
        (change_wells(backup_port="../outside.csv"), "not a serial device"),
    ],
)
def test_no_other_file_can_be_reached(folder, change, cause):
    told = refusal(folder, SITE, change)
    assert cause in told
    assert "private" not in told


def test_a_path_that_the_file_already_has_stays_usable_for_the_same_purpose(folder):
    text = SITE.replace("address: 2", "address: 2, tags: ../outside.csv")
    assert revised(folder, text, add_device(tags="../outside.csv")).site.lines[0].devices[2].tags[0].name == "private"
    assert "outside" in refusal(folder, text, change_wells(mode="listen", port="replay://../outside.csv"))


@pytest.mark.parametrize(
    "change",
    [
        add_device(description="${HOME}"),
        add_device(description="$\ufdd2HOME\ufdd3"),
        add_device(parameters={"${HOME}": 1}),
        add_device(description="a\nusers: []"),
        change_wells(password="(hidden)"),
        sheet(b"", sheet="${HOME}"),
        change_wells(share="127.0.0.1:4100"),
        {"op": "add-line", "line": LINE | {"share_writes": True}},
        {"op": "set", "users": []},
    ],
)
def test_variables_shared_ports_and_other_sections_cannot_be_asked_for(change):
    with pytest.raises(ValidationError):
        Proposal(version="", changes=[change])


def test_the_diff_and_the_download_hold_no_secret(tmp_path, monkeypatch):
    text = SITE.replace("timezone: UTC", "password: OLD123")
    revision = revised(tmp_path, text, change_wells(baud=300), add_device(password="NEW456"))
    assert '\n     password: "(hidden)"\n+    baud: 300\n' in revision.diff()
    _, data = revision.download()
    assert not [code for code in ("OLD123", "NEW456") if code in revision.diff() + data.decode()]
    assert "${SECRET_1} to ${SECRET_2}" in revision.download_note()
    assert "SECRET_1 is not set" in refusal(tmp_path, data)
    monkeypatch.setenv("SECRET_1", "OLD123")
    monkeypatch.setenv("SECRET_2", "NEW456")
    assert revised(tmp_path, data).site == revision.site


def test_a_download_with_no_secret_is_the_file_itself(tmp_path, monkeypatch):
    monkeypatch.setenv("CODE", "ABC123")
    revision = revised(tmp_path, SITE.replace("timezone: UTC", "password: ${CODE}"), change_wells(baud=300))
    assert (revision.download(), revision.download_note()) == (("site.yaml", revision.new), None)
