"""The paper's design, against values computed independently with SciPy."""

import decimal

import control
import numpy as np
import pytest
from scipy import linalg

from coanda.design import design_controller, quantise, read_rig
from coanda.design.controller.analysis import margins
from coanda.design.plant.flow import at_flow
from coanda.design.rig.reader import changed
from support import example_design, example_parameters, parameters_of


def papers_coordinates():
    _, d1, d2, d3, d4 = example_design().rig.plant.denominator
    a = np.array([[-d1, -d2 / 2, -d3 / 2, -d4], [2, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0.5, 0]])
    return a, np.array([2.0**-8, 0, 0, 0]), np.array([0.00297, 0, 0, 0])


def as_matrices():
    a, b, c = papers_coordinates()
    plant = {
        "numerator": None,
        "denominator": None,
        "a": a.tolist(),
        "b": b[:, None].tolist(),
        "c": [c.tolist()],
        "d": 0,
    }
    return design_controller(changed(example_design().rig, plant=plant))


def exact_gain(a, b, cost, effort):
    """Iterates the Riccati equation in 50 digits. In the paper's coordinates, doubles keep only four."""
    with decimal.localcontext(prec=50):
        a, b, cost = (np.vectorize(decimal.Decimal, otypes=[object])(np.asarray(m, dtype=float)) for m in (a, b, cost))
        value = cost
        for _ in range(6000):
            curvature = np.diag([decimal.Decimal(entry) for entry in effort]) + b.T @ value @ b
            if len(effort) == 2:
                (p, q), (r, s) = curvature
                inverse = np.array([[s, -q], [-r, p]]) / (p * s - q * r)
            else:
                inverse = 1 / curvature
            gain = inverse @ b.T @ value @ a
            value = cost + a.T @ value @ (a - b @ gain)
            value = (value + value.T) / 2
    return gain.astype(float)


def gains_in_papers_coordinates(design):
    a, b, _ = papers_coordinates()
    ours = design.plant.system
    to_paper = np.eye(5)
    to_paper[:4, :4] = control.ctrb(a, b[:, None]) @ np.linalg.inv(control.ctrb(ours.a, ours.b[:, None]))
    return design.controller.regulator @ np.linalg.inv(to_paper), to_paper @ design.controller.observer


def test_gains_match_a_solution_in_fifty_digits():
    a, b, c = papers_coordinates()
    a, b, c = np.block([[a, np.zeros((4, 1))], [c, 1]]), np.append(b, 0)[:, None], linalg.block_diag(c, 1)
    regulator, observer = (
        exact_gain(a, b, np.diag([1, 0, 0, 0, 1e3]), [1e6])[0],
        exact_gain(a.T, c.T, b @ b.T, [0.1, 10]).T,
    )
    for design in (example_design(), as_matrices()):
        found = gains_in_papers_coordinates(design)
        assert found[0] == pytest.approx(regulator, rel=1e-8)
        assert found[1] == pytest.approx(observer, rel=1e-8)


def test_gains_match_the_published_reference_values():
    regulator, observer = gains_in_papers_coordinates(example_design())
    # This K was solved in doubles in the paper's coordinates, and is itself 6e-5 from the exact one above.
    assert regulator == pytest.approx([2.279936, -3.283676, 3.165773, -2.042624, 0.031484], rel=6e-5)
    assert observer[:, 0] == pytest.approx([10.40687, 20.38319, 19.84686, 9.60531, 0.239309], rel=5e-6)
    assert observer[:, 1] == pytest.approx([0.669318, 1.407675, 1.469584, 0.762011, 0.063160], rel=5e-6, abs=5e-7)


def test_margins_match_to_the_digits_shown():
    design = example_design()

    def shown(margins):
        return round(margins.gain_db, 2), round(margins.phase_deg, 1), round(margins.crossover_hz, 1)

    assert round(design.plant.dc_gain, 6) == 0.227344
    assert shown(design.margins_without_delay) == (19.09, 79.8, 44.9)
    assert shown(design.margins) == shown(quantise(design).margins) == (12.48, 68.1, 44.9)
    assert round(design.noise_gain, 2) == 1.0


def test_peak_sensitivity_matches_a_direct_evaluation_of_the_papers_equations():
    design = example_design()
    lqg, z = design.controller, np.exp(1j * np.linspace(0.005, 0.03, 4000))
    estimator = lqg.a - np.outer(lqg.b, lqg.regulator) - lqg.observer @ lqg.c
    law = [lqg.regulator @ np.linalg.solve(at * np.eye(5) - estimator, lqg.observer @ [1, 1 / (at - 1)]) for at in z]
    plant = z**-37 * 1.16015625e-5 / np.polyval(design.rig.plant.denominator[::-1], 1 / z)
    assert design.margins.peak_sensitivity == pytest.approx(np.abs(1 / (1 + law * plant)).max(), abs=1e-6)


def test_worst_sensitivity_covers_every_flow():
    design = example_design()
    plants = [at_flow(design.plant, design.rig, flow) for flow in range(19, 55)]
    whole_flows = max(margins(plant, design.law.feedback, 50e3).peak_sensitivity for plant in plants)
    assert round(whole_flows, 2) == 1.58
    assert whole_flows <= design.worst_sensitivity < whole_flows + 0.02


def test_the_founding_rig_file_is_our_example(others_data):
    assert parameters_of(read_rig(others_data("paper/rig.toml"))) == example_parameters()
