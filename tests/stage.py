"""A quiet stage that reaches about 30 µm either way. Tests share its board, and load what they need into it."""

from contextlib import contextmanager

from coanda.design.rig.reader import changed, rig_from
from coanda.host import Board
from coanda.sim.twin import twin_model
from support import parameters_of, write_rig
from virtual import serving

HALF_A_STEP_UM = 0.5 * 3.3 / 4096 * 30
TABLES = {
    "format": 1,
    "name": "Stage",
    "sample_rate_hz": 8000,
    "plant": {"continuous": {"modes": [{"frequency_hz": 350, "damping": 0.15, "gain": 4.84e6}], "delay_s": 2.5e-4}},
    "sensor": {"unit": "µm", "units_per_volt": 30},
    "actuator": {"limits_volts": [-1, 1]},
    "twin": {"sensor_noise_rms": HALF_A_STEP_UM},
    "controller": {"method": "pid", "kp": 0.0, "ki": 250.0},
}
SLOW = {"ki": 25.0}


def stage(**changes):
    return changed(rig_from(TABLES), **changes)


def stage_file(name="stage.toml", **changes):
    return write_rig(TABLES | {key: TABLES.get(key, {}) | keys for key, keys in changes.items()}, name)


@contextmanager
def on_the_stage(built_in=None, twin=None, bridge=None, **loaded):
    """A server and its board, with the stage's controller after these changes to its tables."""
    built_in = built_in or stage()
    twin = twin or twin_model(built_in)
    with serving(bridge, parameters=parameters_of(built_in), twin=twin) as server, Board(server.url) as board:
        if loaded:
            board.load(parameters_of(changed(built_in, **loaded)))
        yield server, board
