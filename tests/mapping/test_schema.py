"""Run this file as a module to write the schema again: python -m tests.mapping.test_schema"""

import json
from dataclasses import replace
from importlib.metadata import distribution

import pytest
from jsonschema import Draft202012Validator
from ruamel.yaml import YAML

from gateway.mapping.files import MAPPINGS
from gateway.mapping.schema import site_schema
from gateway.service.catalogue import CATALOGUE
from tests.rig.machine import ROOT

PUBLISHED = ROOT / "docs" / "site.schema.json"
SITE = """\
site: north
lines:
  - name: wells
    port: /dev/ttyUSB0
    protocol: bsap
    baud: ${BAUD}
    devices:
      - {name: 7, address: 1, tags: [{name: level, source: A.B., register: 40001, format: float32}]}
modbus: {listen: 5020}
"""


def faults(text):
    validator = Draft202012Validator(site_schema(CATALOGUE))
    return [error.message for error in validator.iter_errors(YAML(typ="safe", pure=True).load(text))]


def built_in_schema():
    """Another installed plug-in, such as the example, stays out of the published file."""
    own = distribution("oldwire").entry_points.select(group="oldwire.protocols").names
    protocols = {name: rules for name, rules in CATALOGUE.protocols.items() if name in own}
    return site_schema(replace(CATALOGUE, protocols=protocols))


def test_the_published_schema_is_current():
    assert json.loads(PUBLISHED.read_text()) == built_in_schema(), __doc__


def test_the_schema_is_valid_and_takes_every_shipped_example():
    Draft202012Validator.check_schema(site_schema(CATALOGUE))
    assert faults(SITE) == []
    for example in sorted(MAPPINGS.glob("examples/*.yaml")):
        assert faults(example.read_text()) == [], example


@pytest.mark.parametrize(
    ("right", "wrong"),
    [("baud", "bauds"), ("${BAUD}", "fast"), ("bsap", "dnp"), ("float32", "float31"), ("listen", "lisen")],
)
def test_the_schema_finds_a_slip(right, wrong):
    assert faults(SITE.replace(right, wrong))


if __name__ == "__main__":
    PUBLISHED.write_text(json.dumps(built_in_schema(), indent=2) + "\n")
