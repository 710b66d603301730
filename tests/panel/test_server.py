"""The panel's server, with no browser."""

import json
import re
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from subprocess import PIPE

import pytest

from browsing import ask_panel, state_of
from coanda.contract.errors import Cure, InputError
from coanda.host import Board
from coanda.panel.jobs import page_words
from support import ROOT, example_parameters, run_json, soak, spawn
from virtual import pass_time, wait_for


@contextmanager
def panel(*arguments, **options):
    with spawn("panel", *arguments, **options) as process:
        try:
            yield process.stdout.readline().strip(), process
        finally:
            process.terminate()


def running(url):
    """A function that posts to the panel, and gives its answer."""
    wait_for(lambda: state_of(url)["live"])
    ask_panel(url, "api/start")
    return lambda route, **body: json.load(ask_panel(url, f"api/{route}", body=body))


@pytest.mark.slow
def test_a_step_test_goes_on_until_it_is_sure_and_a_short_one_says_that_it_is_not(server, serve_panel):
    with Board(server.url) as board:
        board.load(example_parameters("robust"))
    ask, step = running(serve_panel(server)), {"from": 0, "to": 74, "seconds": 0.01}
    few = ask("step", **step, runs=10)
    assert (few["runs"], few["settling_ms"], few["is_sure"]) == (10, None, False)
    assert re.search(r"Average about \d+ runs, or take a larger step", " ".join(few["warnings"]))
    sure = ask("step", **step)
    assert (sure["settling_ms"], sure["is_sure"]) == (pytest.approx(1.9, abs=0.2), True)


@pytest.mark.slow
def test_the_hold_pin_ends_a_step_test(server, url):
    ask = running(url)
    with ThreadPoolExecutor() as pool:
        steps = pool.submit(ask, "step", **{"from": 10, "to": 60, "seconds": 0.01, "runs": 2000})
        wait_for(lambda: (state_of(url)["step_test"] or {}).get("done"))
        server.board.conditions.hold = 1
    assert "ended by a hold" in steps.result()["error"]


@pytest.mark.parametrize("cure", Cure)
def test_the_page_has_its_own_words_for_every_cure_and_for_a_flag(cure):
    words = page_words(InputError("--offset: is wrong.", cure))
    assert re.fullmatch(r"Centre: is wrong\. [A-Z][^`-]+\.", words)
    assert cure not in words


def test_no_message_of_the_host_advises_a_command_that_would_find_the_board_busy():
    advice = re.compile(r"(Run|Check) `coanda (start|stop|set|hold|tare|status|load|play)")
    assert advice.search(Cure.START)
    paths = [*(ROOT / "host").rglob("*.py"), *(ROOT / "signals").rglob("*.py")]
    assert [path.name for path in paths if advice.search(path.read_text())] == []


@pytest.mark.slow
@pytest.mark.parametrize("body", [{}, {"reference": "5"}, {"reference": float("nan")}, {"reference": 1, "x": 1}, [[1]]])
def test_a_request_of_the_wrong_shape_is_refused(url, body):
    running(url)
    assert ask_panel(url, "api/reference", body=body).status == 400


@pytest.mark.parametrize("number", [signal.SIGINT, soak(signal.SIGHUP)], ids=lambda number: number.name)
def test_quitting_during_a_step_test_puts_the_reference_back_and_delivers_a_capture(live_server, number):
    with panel("--port", live_server.url, stderr=PIPE) as (url, process), ThreadPoolExecutor() as pool:
        ask = partial(ask_panel, url)
        wait_for(lambda: state_of(url)["live"])
        ask("api/start")
        ask("api/reference", body={"reference": 30})
        capture = pool.submit(lambda: ask("api/capture", body={"seconds": 60, "format": "csv"}).read())
        steps = pool.submit(ask, "api/step", body={"from": 10, "to": 60, "seconds": 5, "runs": 10})
        wait_for(lambda: state_of(url)["status"]["reference"] < 11)
        pass_time(live_server, 0.1)
        while process.poll() is None:
            process.send_signal(number)
            time.sleep(0.02)
        assert (process.returncode, process.stderr.read()) == (0, "")
    assert "panel is closing" in json.load(steps.result())["error"]
    assert capture.result().count(b"\n") > 2500
    now = run_json("status", "--port", live_server.url)
    assert (now["running"], now["reference"]) == (True, pytest.approx(30, abs=0.02))


@pytest.mark.live
def test_the_command_serves_a_virtual_board_to_its_own_page_only(paper_file):
    with panel("--virtual", paper_file) as (url, _):
        ask = partial(ask_panel, url)
        wait_for(lambda: state_of(url)["live"])
        port, token, _ = url.split(":")[2].split("/")
        for guess in ("", "x" * len(token) + "/", token[:-1] + "/"):
            for route, method in (("", "GET"), ("api/state", "GET"), ("api/start", "POST")):
                assert ask_panel(f"http://127.0.0.1:{port}/{guess}", route, method).status == 403
        for headers in (
            {"Origin": "http://elsewhere.example"},
            {"Origin": "null"},
            {"Origin": f"http://127.0.0.1:{int(port) + 1}"},
            {"Host": f"elsewhere.example:{port}", "Origin": f"http://elsewhere.example:{port}"},
            {"Sec-Fetch-Site": "cross-site"},
        ):
            assert ask("api/start", **headers).status == ask("api/state", "GET", **headers).status == 403
        assert ask("api/start", "GET").status != 200
        assert not state_of(url)["status"]["running"]
        assert "frame-ancestors 'none'" in ask("", "GET").headers["Content-Security-Policy"]
        assert ask("api/reference").status == 400
        assert ask("api/start", Origin=f"http://127.0.0.1:{port}").status == 200
