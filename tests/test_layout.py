"""Rules of the layout that no linter holds."""

import pytest

from support import ROOT

SOURCES = [path for marker in ROOT.glob("*/py.typed") for path in marker.parent.rglob("*.py")]


@pytest.mark.parametrize("package", ["design", "host", "workflows"])
def test_a_large_package_keeps_its_modules_in_folders(package):
    assert 0 < len(list((ROOT / package).glob("*.py"))) <= 8
