"""The manual's Python and Verilog, its links, and what its reference pages must name."""

import re

import pytest

from coanda.cli.app import app
from coanda.contract.bank import BANK_WORDS
from coanda.contract.registers import markdown_table
from coanda.design.rig.reader import keys_by_table
from coanda.hdl.verilog import core_verilog
from coanda.sim.rtl.verilator import compile_design
from manual import blocks, page
from support import ROOT, example_parameters, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.slow
def test_the_python_examples(server, monkeypatch, fewer_tones, instant_verify, instant_tools, no_rivals):
    monkeypatch.setenv("COANDA_PORT", server.url)
    run("init")
    names = {}
    for path in PAGES:
        for example in blocks(path.read_text(), "python"):
            exec(example, names)
    assert names["found"].delay_samples == pytest.approx(36, abs=3)
    assert names["built"].parameters_id == names["checked"].parameters_id
    assert names["capture"].measured.mean() == pytest.approx(50, abs=1)
    assert names["fit"].fit_percent > 90


@pytest.mark.slow
def test_the_verilog_example_compiles_with_every_input_connected():
    (example,) = blocks(page("export.md"), "verilog")
    verilog = core_verilog(example_parameters())
    top = verilog[verilog.index("module coanda_core(") :].split("endmodule")[0]
    assert set(re.findall(r"^ *input .*?(\w+);", top, re.MULTILINE)) <= set(re.findall(r"\.(\w+)\(", example))
    assert compile_design("loop", {"core.v": verilog, "loop.v": example}, cxx_options=("-shared",)).exists()


def test_the_reference_pages_cover_the_code():
    assert markdown_table() in page("link.md")
    assert f"{BANK_WORDS:,} words" in page("link.md")
    for command in app.registered_commands:
        assert f"`{command.name}" in page("commands.md")
    for path, keys in keys_by_table().items():
        for key in keys:
            assert f"`{key}`" in page("rig-file.md") or f"[{'.'.join((*path, key))}]" in page("rig-file.md")


@pytest.mark.parametrize("path", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_links_lead_somewhere(path):
    for target, anchor in re.findall(r'(?:\]\(|src=")([^)"#]*)#?([^)"]*)', path.read_text()):
        linked = path.parent / (target or path.name)
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
