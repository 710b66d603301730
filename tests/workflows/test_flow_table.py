"""What becomes of a rig file's [flow] in an identification."""

from types import SimpleNamespace

import pytest

from coanda.design.rig.reader import parse_rig
from coanda.design.rig.writer import RigDraft
from coanda.workflows.identification.flows import flow_warnings, write_flow
from support import PAPER

OLD = parse_rig(PAPER).flow


def identified_at(*flows):
    draft = RigDraft(PAPER)
    runs = [
        SimpleNamespace(conditions=SimpleNamespace(flow_lpm=flow), gain_relative_to=lambda _: 1.0) for flow in flows
    ]
    write_flow(draft, runs, runs[0])
    return parse_rig(draft.text()).flow, " ".join(flow_warnings(runs, draft.settings))


@pytest.mark.parametrize(("flow", "design_lpm"), [(None, 40), (30.0, 30), (33.0, 33)])
def test_at_one_flow_the_table_is_kept_and_tied_to_that_flow(flow, design_lpm):
    table, said = identified_at(flow)
    assert (table.design_lpm, table.lpm, table.range_lpm) == (design_lpm, OLD.lpm, OLD.range_lpm)
    scale = table.relative_gain[0] / OLD.relative_gain[0]
    assert table.relative_gain == pytest.approx([scale * gain for gain in OLD.relative_gain], rel=1e-4)
    assert design_lpm not in table.lpm or table.relative_gain[table.lpm.index(design_lpm)] == 1
    assert "was not measured again" in said


def test_a_flow_beyond_the_table_extends_it_by_assumption():
    table, said = identified_at(90.0)
    assert (table.lpm, table.relative_gain[-2:], table.range_lpm[1]) == ([*OLD.lpm, 90], [1, 1], 90)
    assert "assumed" in said


def test_a_range_that_shrinks_is_pointed_out():
    table, said = identified_at(35.0, 40.0)
    assert (table.range_lpm, "is now only 35 to 40" in said) == ([35, 40], True)
