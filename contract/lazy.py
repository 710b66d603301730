"""The one way that coanda puts off an import.

`coanda stop` must start at once, and SciPy, Amaranth and Matplotlib take seconds to load. So the packages that the
command line calls load each job's module when the job is first named.
"""

import importlib
from collections.abc import Callable, Mapping
from typing import Any


def on_first_use(package: str, homes: Mapping[str, tuple[str, ...]]) -> Callable[[str], Any]:
    """A `__getattr__` for `package`. `homes` gives the names that each of its modules provides."""

    def find(name: str) -> Any:
        for module, names in homes.items():
            if name in names:
                return getattr(importlib.import_module(f"{package}.{module}"), name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
