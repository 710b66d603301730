"""The wheel, installed outside the checkout. Its dependencies are borrowed from this environment."""

import json
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

from support import ROOT, soak

PACKAGES = ("cli", "contract", "design", "hdl", "host", "panel", "reports", "signals", "sim", "workflows")


@pytest.mark.slow
@pytest.mark.parametrize("jobs", [["simulate"], soak(["design", "verify"])], ids=" ".join)
def test_the_wheel_holds_every_file_and_works_alone(tmp_path, jobs):
    source = tmp_path / "source"
    for name in PACKAGES:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    expected = {f"coanda/{path.relative_to(source)}" for path in source.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / name, source)
    (source / "build" / "lib" / "coanda").mkdir(parents=True)
    (source / "build" / "lib" / "coanda" / "stale.py").touch()
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source],
        check=True,
        capture_output=True,
    )
    (wheel,) = tmp_path.glob("*.whl")
    assert {name for name in zipfile.ZipFile(wheel).namelist() if name.startswith("coanda/")} == expected
    shutil.rmtree(source)

    venv.create("env")
    python = tmp_path / "env" / "bin" / "python"
    subprocess.run(
        [sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index", wheel],
        check=True,
        capture_output=True,
    )
    (packages,) = Path("env").glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    where = subprocess.check_output([python, "-c", "import coanda.sim; print(coanda.sim.__file__)"], text=True)
    assert where.startswith(str(tmp_path))

    def coanda(*arguments):
        return json.loads(subprocess.check_output([python.with_name("coanda"), *arguments, "--json"]))

    rig = coanda("init", "--example", "baseband")["rig"]
    for job in jobs:
        assert "error" not in coanda(job, rig)
    assert list(Path("build").glob("*.html"))
