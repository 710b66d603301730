"""Rules of the layout that no linter holds."""

import ast
from collections import Counter

import pytest

from support import ROOT

SOURCES = [path for marker in ROOT.glob("*/py.typed") for path in marker.parent.rglob("*.py")]


@pytest.mark.parametrize("package", ["design", "host", "workflows"])
def test_a_large_package_keeps_its_modules_in_folders(package):
    assert 0 < len(list((ROOT / package).glob("*.py"))) <= 8


def test_a_types_name_has_one_meaning():
    classes = (node for path in SOURCES for node in ast.parse(path.read_text()).body if isinstance(node, ast.ClassDef))
    names = Counter(node.name.lstrip("_") for node in classes)
    assert (len(names) > 100, [name for name, count in names.items() if count > 1]) == (True, [])
