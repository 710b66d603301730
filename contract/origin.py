"""Where a result came from."""

from functools import cache
from importlib import metadata


@cache
def version() -> str:
    try:
        return metadata.version("coanda")
    except metadata.PackageNotFoundError:  # run from a folder that was never installed
        return "unknown"
