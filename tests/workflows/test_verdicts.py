"""What `measure loop` says of a promise, from made-up tones."""

from types import SimpleNamespace

import numpy as np
import pytest

from coanda.contract.blocks import Verdict
from coanda.contract.registers import EVERY_BUILD
from coanda.design.controller.measured_loop import MeasuredLoop
from coanda.design.lti.frequency_response import FrequencyResponse
from coanda.design.rig.reader import changed
from coanda.workflows.controller.preparation import prepare
from coanda.workflows.measurement.loop_margins import judge
from support import example_design

PAPER = example_design().rig
TONES_HZ = np.geomspace(5, 1900, 60)


def judged(rig=PAPER, hz=TONES_HZ, error=1e-3, scale=1.0, running=None):
    prepared, angles = prepare(rig), 2 * np.pi * hz / rig.sample_rate_hz
    gain = scale * prepared.design.plant.response(angles) * prepared.design.law.feedback.response(angles)
    loop = MeasuredLoop(FrequencyResponse(hz, 1 / (1 + gain), np.full(len(hz), error)), rig.sample_rate_hz)
    origin = SimpleNamespace(name="rig", parameters_id=running or prepared.parameters_id, reference=50, unit="Pa")
    board = SimpleNamespace(
        status=lambda: origin, loop=SimpleNamespace(connection=SimpleNamespace(features=EVERY_BUILD))
    )
    found = judge(board, origin, SimpleNamespace(loop=loop, tones=hz, spots=[], quiet_control_v=np.zeros(0)), prepared)
    assert Verdict(found.verdict, found.promise_holds) in found.describe()
    return found.promise_holds, found.verdict


@pytest.mark.parametrize(("scale", "holds"), [(1.0, True), (2.2, False), (0.0, False)])
def test_clear_tones_give_a_plain_answer(scale, holds):
    assert judged(scale=scale)[0] is holds


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ({"error": 2.0}, "no margin was measured"),
        ({"hz": TONES_HZ[:15]}, "the gain margin was not measured; the phase margin was not measured"),
        ({"hz": TONES_HZ[:28]}, "the gain margin was not measured."),
        ({"error": 0.08, "scale": 1.3, "hz": TONES_HZ[::3]}, "too rough to judge"),
        ({"running": "0badc0de"}, "another controller"),
        ({"running": "0badc0de", "scale": 2.2}, "another controller"),
    ],
)
def test_what_is_not_shown_is_named(case, words):
    holds, verdict = judged(**case)
    assert (holds, verdict.startswith("The promise is not shown: "), words in verdict) == (None, True, True), verdict


def test_a_design_that_is_unstable_at_some_flow_has_no_promise_to_hold():
    rig = changed(PAPER, controller=dict.fromkeys(PAPER.controller.model_fields_set) | {"method": "pid", "ki": 5200.0})
    holds, verdict = judged(rig)
    assert (holds, "unstable somewhere within" in verdict) == (None, True)
