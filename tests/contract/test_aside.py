import gc
import os
import signal
import threading
import time
import weakref
from contextlib import ExitStack

import pytest

from coanda.contract import InputError
from coanda.contract.aside import aside

pytestmark = pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")


def test_a_step_runs_in_another_process_and_its_result_may_be_large():
    with aside(lambda: (os.getpid(), bytes(1 << 22))) as result:
        assert result()[0] != os.getpid()
        assert len(result()[1]) == 1 << 22


def test_its_error_reaches_the_caller():
    def refuse():
        raise InputError("no")

    with aside(refuse) as result, pytest.raises(InputError, match="no"):
        result()


def test_a_copy_that_is_killed_loses_nothing():
    parent = os.getpid()
    with aside(lambda: "done" if os.getpid() == parent else os.kill(os.getpid(), signal.SIGKILL)) as result:
        assert result() == "done"


def test_a_lock_that_the_copy_inherits_does_not_hang_the_job():
    lock = threading.Lock()
    with ExitStack() as stack:
        with lock:
            result = stack.enter_context(aside(lambda: lock.acquire() and "done"))
        assert result() == "done"


def test_the_copy_leaves_the_parents_garbage_alone():
    finalised, garbage = [], threading.Event()
    garbage.itself = garbage
    weakref.finalize(garbage, finalised.append, "by the copy")
    gc.collect()  # so that no collection comes before the copy is made
    del garbage
    with aside(lambda: (gc.collect(), finalised)) as result:
        assert result()[1] == []


def test_leaving_the_block_ends_the_step():
    reading, writing = os.pipe()
    with aside(lambda: (os.write(writing, b"%d" % os.getpid()), time.sleep(600))):
        child = int(os.read(reading, 20))
    with pytest.raises(ProcessLookupError):
        os.kill(child, 0)


def test_one_core_does_the_step_itself(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0})
    with aside(os.getpid) as result:
        assert result() == os.getpid()
