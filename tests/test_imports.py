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
