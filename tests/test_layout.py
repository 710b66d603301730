"""Rules of the layout that no linter holds."""

import ast
from importlib.util import resolve_name

import pytest

from support import ROOT

SOURCES = [path for marker in ROOT.glob("*/py.typed") for path in marker.parent.rglob("*.py")]


@pytest.mark.parametrize("package", ["design", "host", "workflows"])
def test_a_large_package_keeps_its_modules_in_folders(package):
    assert 0 < len(list((ROOT / package).glob("*.py"))) <= 8


def test_no_two_files_import_each_other():
    def imports(path):
        package = ".".join(["coanda", *path.relative_to(ROOT).parts[:-1]])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from (whole if (whole := f"{module}.{each.name}") in paths else module for each in node.names)

    names = (".".join(["coanda", *path.relative_to(ROOT).with_suffix("").parts]) for path in SOURCES)
    paths = {name.removesuffix(".__init__"): path for name, path in zip(names, SOURCES, strict=True)}
    edges = {(name, other) for name, path in paths.items() for other in imports(path) if other != name}
    assert (len(edges) > 1000, edges & {edge[::-1] for edge in edges}) == (True, set())
