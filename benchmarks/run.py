"""Runs the benchmarks named, or all, and prints one Markdown table. Exits 1 if a target is missed."""

import importlib
import sys

from common import machine

NAMES = (
    "gateware",
    "simulators",
    "capture",
    "fitting",
    "corpus",
    "designing",
    "textbook",
    "jobs",
    "repeating",
    "scheduling",
)


def main() -> int:
    names = sys.argv[1:] or NAMES
    if not set(names) <= set(NAMES):
        sys.exit(f"Choose from: {', '.join(NAMES)}")
    print(f"On {machine()}.\n\n| Figure | Value | Target |\n| --- | --- | --- |", flush=True)
    missed = False
    for name in names:
        for row in importlib.import_module(name).run():
            print(f"| {row.figure} | {row.value} | {row.target}{'' if row.met else ' (MISSED)'} |", flush=True)
            missed |= not row.met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
