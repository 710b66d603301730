import os

import pytest
from hypothesis import Phase, settings

# Tests run two at a time on two cores, where BLAS threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("COANDA_PORT", None)
pytest.register_assert_rewrite("support")

from coanda.host import Board
from support import PAPER, write
from virtual import serving

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, phases=[Phase.generate])
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def paper_file(tmp_path):
    return write(tmp_path / "paper.toml", PAPER)


@pytest.fixture
def server():
    """The paper's rig on a virtual board, with noise."""
    with serving() as running:
        yield running


@pytest.fixture
def board(server):
    with Board(server.url) as connected:
        yield connected
