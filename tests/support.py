"""Rigs and helpers that many tests share."""

import json
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import chain
from pathlib import Path

import numpy as np
import pytest
import pyuff
import tomlkit
from scipy import linalg
from scipy.io import loadmat
from typer.testing import CliRunner

from coanda.cli.app import app
from coanda.contract import InputError
from coanda.contract.formats import CODES, Inputs
from coanda.contract.parameters import Parameters
from coanda.design import design_controller, quantise
from coanda.design.rig.reader import changed, example_text, parse_rig, rig_from
from coanda.hdl.core.datapath import LATENCY, CoreModel
from coanda.hdl.verilog import core_verilog
from coanda.sim.benches.scoreboard import Scoreboard, Stage, programme
from coanda.sim.rtl.stepper import CompiledCore, Timing, compile_stepper
from coanda.workflows.controller.preparation import prepare

ROOT = Path(__file__).parent.parent
COANDA = str(Path(sys.executable).parent / "coanda")
PAPER = example_text("paper")


def soak(*values):
    """A case of a parametrised test that only `make soak` runs."""
    return pytest.param(*values, marks=pytest.mark.soak)


def only(kept, cases):
    """The cases, with all but those that are `kept` left to `make soak`."""
    assert all(case in cases for case in kept)
    return [case if case in kept else soak(*case if type(case) is tuple else [case]) for case in cases]


def first(count, cases):
    return only(list(cases)[:count], list(cases))


@cache
def example_design(name="paper"):
    return prepare(parse_rig(example_text(name))).design


@cache
def example_parameters(name="paper"):
    return parameters_of(example_design(name).rig)


@cache
def tone_design():
    """The robust example, made to reject a blade-passing tone and its harmonic."""
    reject = [{"frequency_hz": 120.0, "harmonics": 2, "depth_db": 20.0, "width_hz": 0.2}]
    return prepare(changed(example_design("robust").rig, controller={"reject": reject})).design


def stronger_and_later():
    """The paper's rig, well off the one that its controller was designed for."""
    paper = example_design().rig
    return changed(paper, plant={"numerator": [0.0, 1.6 * paper.plant.numerator[1]], "delay_samples": 70})


def parameters_of(rig):
    return prepare(rig).parameters


def edited(text, *replacements):
    for old, new in replacements:
        assert old in text, old
        text = text.replace(old, new, 1)
    return text


def write(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def read_capture(path):
    if path.endswith(".csv"):
        return np.genfromtxt(path, delimiter=",", names=True)
    return loadmat(path, squeeze_me=True) if path.endswith(".mat") else np.load(path)


def run(*arguments):
    """A command in this process."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def run_json(*arguments):
    result = run(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def spawn(*arguments, **options):
    """A command in a process of its own."""
    return subprocess.Popen([COANDA, *map(str, arguments)], stdout=subprocess.PIPE, text=True, **options)


def random_plant(random, order, slowest=0.01, fastest=0.6):
    """Stable modes with random residues, so that zeros fall on both sides of the unit circle."""
    blocks = []
    while (left := order - sum(map(len, blocks))) > 0:
        speed = np.exp(random.uniform(np.log(slowest), np.log(fastest)))
        if left > 1 and random.random() < 0.7:
            damping = random.uniform(0.05, 0.8)
            pole = np.exp(speed * complex(-damping, np.sqrt(1 - damping**2)))
            blocks.append([[pole.real, pole.imag], [-pole.imag, pole.real]])
        else:
            blocks.append([[np.exp(-speed)]])
    a = linalg.block_diag(*blocks)
    rest = random.normal(size=order)
    while True:
        c = random.normal(size=order)
        if abs(c @ rest) > 0.15 * np.abs(c) @ np.abs(rest):
            break
    c *= random.choice([-1, 1]) * np.exp(random.uniform(np.log(0.1), np.log(2))) / abs(c @ rest)
    return {"a": a.tolist(), "b": ((np.eye(order) - a) @ rest).tolist(), "c": c.tolist()}


def random_tables(seed, order=None):
    random = np.random.default_rng(seed)
    carrier, bipolar, curved = random.random(3) < 0.5
    rate = float(random.choice([8_000, 20_000, 44_100, 50_000]))
    actuator = {"limits_volts": [-0.7 * bipolar, 1.0], "carrier_hz": float(carrier * rate * random.uniform(0.05, 0.3))}
    if curved:
        actuator["curve"] = {"numerator": [0.0, 1.0, random.uniform(-0.2, 0.3), random.uniform(-0.1, 0.6)]}
    return {
        "format": 1,
        "name": f"Random plant {seed}",
        "sample_rate_hz": rate,
        "plant": random_plant(random, order or int(random.integers(1, 13)))
        | {"delay_samples": int(random.integers(30))},
        "actuator": actuator,
        "twin": {"turbulence_rms": 0.003, "sensor_noise_rms": 0.001},
        "controller": {
            "output_weight": 1.0,
            "integral_weight": 10 ** random.uniform(-4, -1),
            "effort_weight": 0.1,
            "process_noise": 1.0,
            "sensor_noise": 10 ** random.uniform(-3, 0),
            "integral_noise": 10 ** random.uniform(-1, 2),
            "feedforward": random.uniform(0, 1),
        },
    }


def random_design(seed, order=None):
    """As a user would, slow the controller until the loop bears its delay."""
    tables = random_tables(seed, order)
    for _ in range(20):
        try:
            return design_controller(rig_from(tables))
        except InputError as error:
            assert "once the delay" in str(error)
            tables["controller"]["effort_weight"] *= 4
    raise AssertionError("no stable design")


def tables_for(plant, rate_hz, **controller):
    return {
        "format": 1,
        "sample_rate_hz": rate_hz,
        "plant": plant,
        "actuator": {"limits_volts": [-1.0, 1.0]},
        "controller": controller,
    }


def robust(sensitivity, noise_gain):
    return {"method": "robust", "max_sensitivity": sensitivity, "max_noise_gain": noise_gain}


def write_rig(tables, name="rig.toml"):
    return write(Path(name), tomlkit.dumps(tables))


@cache
def _shared_core(ceiling, drives, has_meter):
    """Only these are built into the core's logic. All else can be loaded."""
    built_in = replace(example_parameters("scheduled" if has_meter else "baseband"), ceiling=ceiling)
    return built_in, compile_stepper({"core.v": core_verilog(built_in)}, drives)


def benched(design, parameters=None, samples=6000):
    """A short `verify` with no compiling and no cocotb: the design is loaded into a core that tests share."""
    parameters = parameters or quantise(design).parameters
    drives = parameters.hardware.drives_per_sample
    built_in, library = _shared_core(parameters.ceiling, drives, parameters.has_meter)
    core, scoreboard = CompiledCore(library, drives), Scoreboard(design, parameters)
    scoreboard.model = CoreModel(built_in)

    def take_over():
        yield parameters
        yield Inputs(0, 0, run=False, swap=True, second_code=CODES // 2)

    for name, events, with_reference in chain(
        [Stage("load", take_over())], programme(design, parameters, samples, scoreboard)
    ):
        outputs = None
        with suppress(StopIteration):
            while True:
                if isinstance(event := events.send(outputs), Parameters):
                    outputs = core.load(event) or scoreboard.load(event)
                else:
                    outputs, timing = core.timed_step(event)
                    scoreboard.check(name, event, outputs, timing, with_reference)
    return scoreboard.result


def bench_failure(design):
    return benched(design).failure


class ScoredModel:
    def __init__(self, design):
        self.parameters = quantise(design).parameters
        self.model, self.scoreboard = CoreModel(self.parameters), Scoreboard(design, self.parameters)

    def step(self, inputs):
        outputs = self.model.step(inputs)
        self.scoreboard.check("model", inputs, outputs, Timing(LATENCY, 0, 1), with_reference=True)
        return outputs


def write_uff(path, functions, binary=0):
    usual = {"type": 58, "binary": binary, "rsp_node": 1, "rsp_dir": 3, "ref_node": 1, "ref_dir": 3}
    usual |= {"rsp_ent_name": "", "ref_ent_name": "", "abscissa_spacing": 1, "abscissa_spec_data_type": 0}
    usual |= {"ordinate_spec_data_type": 0, "orddenom_spec_data_type": 0}
    for function in functions:
        pyuff.UFF(path).write_sets(usual | function, "add")
