"""What the panel's tests do, as a person would."""

import json
import re
import urllib.error
import urllib.request

from playwright.sync_api import expect


def type_into(page, selector, text):
    field = page.locator(selector)
    field.click()
    field.press("Control+a")
    field.press("Delete")
    field.press_sequentially(text)


def shows(page, selector, pattern):
    expect(page.locator(selector)).to_contain_text(re.compile(pattern))


def start_at(page, reference):
    type_into(page, "#reference", str(reference))
    page.click("#start")
    expect(page.locator("#state")).to_have_text("Tracking")


def begin_a_long_step_test(page):
    """From 10 to 60. It returns once a few runs are done."""
    for name, text in (("from", "10"), ("to", "60"), ("runs", "2000")):
        type_into(page, f"#step-form [name={name}]", text)
    page.click("#step-form button")
    shows(page, "#step-progress", r"Run ([3-9]|\d\d+) of 2000")


def check_margins(page, key, text):
    type_into(page, f"[name={key}]", text)
    page.click("#propose")
    expect(page.locator("#apply")).to_be_enabled()


def load(page, key, text):
    check_margins(page, key, text)
    page.click("#apply")
    shows(page, "#message", "Loaded parameters")


def saved_rig(page):
    with page.expect_download() as download:
        page.click("#save-rig")
    return download.value.path().read_text()


def plotted(page, plot, name):
    """The values of the curve of this name, in the plot with this id or in any plot within that element."""
    plots = f"[...document.querySelectorAll('#{plot}.plot, #{plot} .plot')]"
    return page.evaluate(f"name => {plots}.flatMap(plot => plot.data).find(curve => curve.name === name)?.y", name)


def unplug(server):
    server.to_board = lambda _: None


def plug_in(server):
    server.to_board = bytes


def ask_panel(url, route, method="POST", body=None, **headers):
    sent = json.dumps(body or {}).encode() if method == "POST" else None
    try:
        request = urllib.request.Request(url + route, sent, headers, method=method)
        return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
    except urllib.error.HTTPError as refusal:
        return refusal


def state_of(url):
    return json.load(ask_panel(url, "api/state", "GET"))
