"""Plants of a higher order than any controller."""

import numpy as np
import pytest
from textbook import stage_tables

from coanda.contract import InputError
from coanda.design import design_controller
from coanda.design.plant.model import plant_of
from coanda.design.rig.reader import rig_from
from support import example_design, tables_for

RATE = 1e4
ANGLES = np.geomspace(1e-3, 3.1, 200)
SPEEDS = 2 * np.pi * np.geomspace(100, 12_000, 30)  # the last few are above half the sample rate
POLES = SPEEDS * complex(-0.02, np.sqrt(1 - 0.02**2))
RESIDUES = (-0.8) ** np.arange(30) * SPEEDS**2
MODES = [
    {"frequency_hz": float(speed / (2 * np.pi)), "damping": 0.02, "gain": float(gain)}
    for speed, gain in zip(SPEEDS, RESIDUES, strict=True)
]


def plant_from(continuous):
    return plant_of(rig_from(tables_for({"continuous": continuous}, RATE, method="pid", ki=0.05)))


def with_aliases(in_s):
    """The response behind a hold, as the sum over its images."""
    speeds = ANGLES[:, None] + 2 * np.pi * np.arange(-300, 301)
    return (in_s(1j * speeds * RATE) * -np.expm1(-1j * speeds) / (1j * speeds)).sum(axis=1)


def test_thirty_modes_are_sampled_with_their_aliases():
    expected = with_aliases(lambda s: (RESIDUES / ((s[..., None] - POLES) * (s[..., None] - POLES.conj()))).sum(-1))
    assert plant_from({"modes": MODES}).response(ANGLES) == pytest.approx(expected, rel=1e-3)


def test_sixty_poles_keep_their_digits():
    poles, zeros = np.append(POLES, POLES.conj()), 1.05 * np.append(POLES[:-1], POLES[:-1].conj())
    expected = with_aliases(
        lambda s: 1e9 * np.exp(np.log(s[..., None] - zeros).sum(-1) - np.log(s[..., None] - poles).sum(-1))
    )
    plant = plant_from({"gain": 1e9, "poles": list(map(str, poles)), "zeros": list(map(str, zeros))})
    assert plant.response(ANGLES) == pytest.approx(expected, rel=1e-3)


def test_a_reduced_plant_keeps_its_steady_gain_and_its_free_mass():
    plant = plant_from({"modes": MODES})
    assert plant.reduced(12).system.order <= 12
    assert plant.reduced(12).dc_gain == pytest.approx(plant.dc_gain)
    stage = plant_of(rig_from(stage_tables()))
    assert stage.reduced(8).response(ANGLES[:60]) == pytest.approx(stage.response(ANGLES[:60]), rel=0.01)


def test_lqg_holds_a_reduced_model_and_is_judged_on_the_whole_plant():
    weights = example_design().rig.controller.model_dump(exclude_unset=True) | {"integral_weight": 1e-5}
    with pytest.raises(InputError, match="unstable"):  # by a mode that the model leaves out
        design_controller(rig_from(tables_for({"continuous": {"modes": MODES}}, RATE, **weights)))
    weights |= {"output_weight": 0.0, "effort_weight": 1e3}
    design = design_controller(rig_from(tables_for({"continuous": {"modes": MODES}}, RATE, **weights)))
    assert (design.law.feedback.order <= 14, design.plant.system.order) == (True, 60)
    angles = np.linspace(1e-4, np.pi, 60_000)
    loop = plant_from({"modes": MODES}).response(angles) * design.law.feedback.response(angles)
    assert design.margins.peak_sensitivity == pytest.approx(1 / np.abs(1 + loop).min(), rel=0.01)
