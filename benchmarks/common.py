"""What the benchmarks share. Speeds and memories are compared as ratios within one run."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import coanda.design
from coanda.workflows.controller.preparation import Prepared, prepare_file

COANDA = str(Path(sys.executable).parent / "coanda")
EXAMPLES = Path(coanda.design.__file__).parent / "examples"


class Row(NamedTuple):
    figure: str
    value: str
    target: str = ""
    met: bool = True


class Usage(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def example(name: str = "paper") -> Prepared:
    return prepare_file(EXAMPLES / f"{name}.toml")


# A child's peak memory starts at its parent's, so a small process stands between.
_REPORTER = """import resource, subprocess, sys
status = subprocess.run(sys.argv[1:], stderr=subprocess.DEVNULL).returncode
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)"""


def command(*arguments: object) -> Usage:
    """Run a coanda command, and measure its time and peak memory."""
    began = time.perf_counter()
    line = [sys.executable, "-c", _REPORTER, COANDA, *map(str, arguments), "--json"]
    output, kilobytes = subprocess.run(line, check=True, capture_output=True, text=True).stdout.splitlines()
    return Usage(time.perf_counter() - began, int(kilobytes) / 1000, output)


@contextmanager
def served() -> Iterator[str]:
    """The URL of the paper's rig on a virtual board, in a process of its own."""
    line = [COANDA, "virtual-board", EXAMPLES / "paper.toml"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        try:
            yield server.stdout.readline().strip()
        finally:
            server.terminate()


@contextmanager
def stopwatch() -> Iterator[list[float]]:
    """Its list gets the seconds that passed."""
    taken, began = list[float](), time.perf_counter()
    yield taken
    taken.append(time.perf_counter() - began)


def machine() -> str:
    cpu = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in cpu.read_text().splitlines() if "model name" in line]
        if cpu.exists()
        else []
    )
    return f"{os.cpu_count()} cores of {names[0] if names else 'an unknown processor'}"
