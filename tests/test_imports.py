"""The shape of the package. `make lint` checks its layers."""

import re
import subprocess
import sys
from graphlib import TopologicalSorter

import grimp

from tests.rig.machine import ROOT


def test_no_module_imports_itself_in_a_circle_even_for_types():
    graph = grimp.build_graph("gateway", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) == len(graph.modules)


def test_no_module_is_imported_by_a_name_in_a_string():
    sources = (ROOT / "gateway").rglob("*.py")
    assert [path for path in sources if re.search(r"import_module|__import__", path.read_text())] == []


def loaded_by(statements):
    script = f"import sys\n{statements}\nprint(*sys.modules)"
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()


def among(modules, *prefixes):
    return [module for module in modules if module.startswith(prefixes)]


def test_the_opc_ua_process_loads_neither_the_site_file_reader_nor_the_plant():
    modules = loaded_by("import gateway.north.opcua.server.application")
    assert "asyncua" in modules
    assert among(modules, "pydantic", "ruamel", "gateway.core.plant") == []


def test_a_running_gateway_loads_no_code_for_commissioning_maintenance_or_other_commands():
    servers = ("web.server", "mqtt.server", "modbus.server", "opcua.northbound")
    parts = ("cli.main", "service.process", "south.bsap.driver", *(f"north.{server}" for server in servers))
    modules = loaded_by("\n".join(f"import gateway.{part}" for part in parts))
    assert "gateway.service.gateway" in modules
    unused = ("service.scan", "service.support.bundle", "mapping.editing", "south.maintenance", "cli.scan", "sim")
    assert among(modules, *(f"gateway.{part}" for part in unused)) == []
