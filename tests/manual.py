"""Runs a guide's `sh` blocks: in a real shell, or in this process with the board in lockstep."""

import os
import re
import shlex
import signal
import subprocess
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from coanda.contract.tools import environment
from coanda.workflows.board import virtual
from lockstep import Lockstep
from support import ROOT, run

# A guide's drift must be slow enough for a person who types. In lockstep, commands take no time to start.
_HURRY = 10
_STATEMENT = re.compile(r"^cat [^\n]*<<'EOF'\n.*?^EOF$|^[^\n]+", re.MULTILINE | re.DOTALL)
_ID = r"\b[0-9a-f]{8}\b"
_NUMBER = r"-?\d[\d,]*(?:\.\d+)?(?:e-?\d+)?"


def page(name):
    return (ROOT / "docs" / name).read_text()


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def in_a_shell(script):
    """What it prints."""
    with Path("log").open("w") as log:
        shell = subprocess.Popen(
            ["bash", "-ec", script], env=environment(), stdout=log, stderr=log, start_new_session=True
        )
    try:
        assert shell.wait(1200) == 0, Path("log").read_text()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGTERM)
    return Path("log").read_text()


def in_lockstep(script):
    """What it prints. The lines that find, wait for and end the board's process are left out, since it has none."""
    said, servers = "", []

    def serve(board, listener, _bridge):
        listener.close()
        servers.append(server := stack.enter_context(Lockstep(board)))
        patch.setenv("COANDA_PORT", server.url)
        server.serve = lambda: None
        return server

    with pytest.MonkeyPatch.context() as patch, ExitStack() as stack:
        patch.setattr(virtual, "BoardServer", serve)
        for statement in _STATEMENT.findall(script):
            program, _, arguments = statement.partition(" ")
            if program == "coanda":
                said += _command(arguments.removesuffix(" > board.url &"))
                for server in servers:
                    server.wait(0.05)  # as between two commands
            elif program not in ("while", "export", "kill", "sleep"):
                subprocess.run(statement, shell=True, check=True)
    return said


def _command(arguments):
    hurried = re.sub(r"(?<=--over )\S+", lambda seconds: str(float(seconds[0]) / _HURRY), arguments)
    result = run(*shlex.split(hurried))
    assert result.exit_code == 0, result.output
    return result.output


def lines_not_printed(guide, said):
    """The lines of the guide's `text` blocks that are not in `said`, in their order, whatever their numbers."""
    missing, rest = [], _wording(said)
    for line in "".join(blocks(guide, "text")).splitlines():
        if not (wording := _wording(line)):
            continue
        if wording in rest:
            rest = rest.partition(wording)[2]
        else:
            missing.append(line)
    return missing


def _wording(text):
    return " ".join(re.sub(f"{_ID}|{_NUMBER}", "#", text).split())


def figures(said, label):
    """The number after each `label`."""
    return [float(number.replace(",", "")) for number in re.findall(rf"{label} +({_NUMBER})", said)]
