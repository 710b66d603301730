"""Running outside tools, and the cache that they share."""

import os
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from .errors import UnavailableError


def cache_folder() -> Path:
    """COANDA_CACHE, or the user's cache folder."""
    if chosen := os.environ.get("COANDA_CACHE"):
        return Path(chosen).resolve()
    return Path(moved) / "coanda" if (moved := os.environ.get("XDG_CACHE_HOME")) else usual_cache_folder()


def usual_cache_folder() -> Path:
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "coanda"


def environment(**extra: str) -> dict[str, str]:
    """The environment, with the tools that pip installed beside this Python first on PATH."""
    path = os.pathsep.join(
        [str(Path(sys.executable).parent), sysconfig.get_path("scripts"), os.environ.get("PATH", "")]
    )
    return dict(os.environ) | {"PATH": path} | extra


def run_tool(
    command: Sequence[str | Path],
    folder: Path,
    extra: Mapping[str, str] = {},
    *,
    check: bool = True,
    watch: Callable[[str], None] | None = None,
) -> subprocess.CompletedProcess[str]:
    """Run a tool in `folder`, with both of its outputs in `stdout`. `watch` sees each line, and may raise to end it."""
    name, variables = Path(command[0]).name, environment(**extra)
    # Windows looks for the program on our own PATH, and not on the one that the program is given.
    program = shutil.which(command[0], path=variables["PATH"]) or command[0]
    try:
        process = subprocess.Popen(
            [program, *command[1:]],
            cwd=folder,
            env=variables,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise UnavailableError(f"{name} cannot be run ({error.strerror}). Install it, and put it on PATH.") from None
    lines = []
    with process:
        try:
            for line in process.stdout or ():
                lines.append(line)
                if watch:
                    watch(line)
        except BaseException:
            process.kill()
            raise
    if check and process.returncode:
        raise UnavailableError(f"{name} failed. It ended with:\n" + "".join(lines[-15:]).rstrip())
    return subprocess.CompletedProcess(process.args, process.returncode, "".join(lines))
