"""What the benchmarks share. Speeds and memories are compared as ratios within one run."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import coanda.design
from coanda.workflows.controller.preparation import Prepared, prepare_file

COANDA = str(Path(sys.executable).parent / "coanda")
EXAMPLES = Path(coanda.design.__file__).parent / "examples"

FIRST_RELEASE = "c92f432"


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
def first_release() -> Iterator[dict[str, str]]:
    """An environment in which Python imports the first release, taken from git."""
    root = Path(__file__).parent.parent
    archive = subprocess.run(["git", "archive", FIRST_RELEASE], cwd=root, check=True, capture_output=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(Path(folder) / "coanda", filter="data")
        yield dict(os.environ) | {"PYTHONPATH": folder}


def command_line(*words: str) -> list[str]:
    """For whichever release the environment gives."""
    return [sys.executable, "-c", "from coanda.cli import main; main()", *words]


@contextmanager
def served(environment: dict[str, str]) -> Iterator[str]:
    """The URL of the paper's rig on a virtual board, in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(command_line("init"), cwd=folder, env=environment, check=True, capture_output=True)
        line = command_line("virtual-board", "rig.toml")
        with subprocess.Popen(
            line, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
        ) as server:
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
