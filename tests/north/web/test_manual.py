"""The manual's pages on the console and its API keep up with the code."""

import re

from gateway.core import maintenance
from gateway.north.web.metrics import FAMILIES
from gateway.north.web.settings import WebSettings
from tests.rig.machine import ROOT

PAGE = "".join((ROOT / "docs/reference" / name).read_text("utf-8") for name in ("console.md", "http-api.md"))


def test_every_key_and_metric_is_documented():
    assert [name for name in (*WebSettings.model_fields, *FAMILIES) if f"`{name}`" not in PAGE] == []


def test_the_documented_routes_are_those_that_are_served():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "gateway/north/web").glob("*.py"))
    served = {(method.upper(), path) for method, path in re.findall(r'web\.(get|post)\(f?"([^"]+)"', source)}
    served.add(("GET", maintenance.PATH))  # Its client needs the path too, so it is a constant.
    assert set(re.findall(r"`(GET|POST) (/[^`]+)`", PAGE)) == served
