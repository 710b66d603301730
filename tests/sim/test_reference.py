import numpy as np
import pytest

from coanda.contract.formats import Inputs
from coanda.design import design_controller
from coanda.design.rig.reader import changed
from coanda.sim.reference import Reference
from support import example_design

PAPER = example_design().rig
FLAT_AT_THE_LIMIT = {"numerator": [0.0, 2.0, -1.2499], "scaled_at_volts": 0.8}


@pytest.mark.parametrize("actuator", [{}, {"curve": FLAT_AT_THE_LIMIT}])
def test_its_drive_inverts_the_curve_however_the_control_jumps(actuator):
    design = design_controller(changed(PAPER, actuator=actuator | {"carrier_hz": 0.0}))
    hardware, reference, random = design.rig.hardware, Reference(design), np.random.default_rng(0)
    levels = np.append(random.integers(-2000, 24_000, 3000), np.arange(3000) * 7)
    outputs = [reference.step(Inputs(0, 0, 0, level)) for level in levels.tolist()]
    controls = np.array([each.control for each in outputs]) * hardware.control_count_volts
    drives = np.array([each.drives[0] for each in outputs]) * hardware.dac_lsb_volts
    assert len(set(controls)) > 1000
    assert drives == pytest.approx(design.curve.inverse(controls), abs=1e-8)
