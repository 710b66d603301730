"""A panel in this process, on a board in lockstep, so that no timeout depends on the machine's speed."""

import re
import shutil
import threading
import time
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect, sync_playwright

from coanda.contract.progress import no_progress
from coanda.panel import Panel, virtual_rig
from lockstep import Lockstep

_NO_DRAWING = "window.Plotly = { react: (node, data) => (node.data = data) }"
_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    expect.set_options(timeout=240_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=_QUIET)


@pytest.fixture
def open_page(browser):
    """Opens a tab at a URL. A script's error, or a request to anywhere else, fails the test.

    Plotly takes seconds to load and most of a core to draw, so unless `drawing`, a plot only keeps its data.
    """
    context, errors = browser.new_context(viewport={"width": 1280, "height": 900}), []
    context.set_default_timeout(240_000)
    context.on("weberror", lambda error: errors.append(error.error))
    context.on(
        "request",
        lambda request: re.match(r"(blob:)?http://127\.0\.0\.1|data:", request.url) or errors.append(request.url),
    )

    def open_(url, drawing=False):
        page = context.new_page()
        if not drawing:
            page.route("**/plotly.js", lambda route: route.fulfill(body=_NO_DRAWING, content_type="text/javascript"))
        page.goto(url)
        expect(page.locator("#output-now")).not_to_have_text("–")
        return page

    yield open_
    context.close()
    assert errors == []


@pytest.fixture
def serve_panel(monkeypatch):
    """Starts a panel on a lockstep board, or with `virtual` on one of its own, and returns its URL."""
    tick, ending = Lockstep._tick, threading.Event()  # noqa: SLF001

    def gently(server):
        if threading.current_thread().name == "panel":  # which would otherwise spin for the whole test
            time.sleep(0.0005)
        tick(server)

    monkeypatch.setattr(Lockstep, "_tick", gently)
    monkeypatch.setattr(virtual_rig, "BoardServer", Lockstep)
    with ExitStack() as stack:

        def serve(server=None, rig=None, virtual=None):
            panel = Panel(0, virtual, rig, server and server.url, no_progress)
            (thread := threading.Thread(target=panel.serve, args=[ending.is_set])).start()
            stack.callback(thread.join)
            return panel.url

        yield serve
        ending.set()


@pytest.fixture
def url(server, serve_panel, paper_file):
    return serve_panel(server, paper_file)


@pytest.fixture
def page(url, open_page):
    return open_page(url)
