"""A reference from the second channel."""

from dataclasses import replace

import numpy as np
import pytest
from amaranth.sim import Simulator

from coanda.contract import InputError, UnavailableError
from coanda.contract.bank import bank_image
from coanda.design.rig.reader import changed
from coanda.hdl.system.second_input import AnalogueReference, analogue_reference_model
from coanda.host import Board
from coanda.sim.surroundings import Surroundings
from coanda.sim.twin import twin_model
from coanda.sim.virtual.board import Sensor
from support import example_design, example_parameters, parameters_of
from virtual import pass_time, serving

PA_PER_LSB = 500 * 3.3 / 65536


def analogue_rig(**keys):
    return changed(example_design().rig, reference={"source": "analogue", "units_per_volt": 40.0} | keys)


@pytest.mark.parametrize(
    ("keys", "bounds"),
    [
        ({"limits": [10, 60]}, (10, 60)),
        ({"range_volts": [-10, 10], "units_per_volt": 200.0, "limits": [-500, 1150]}, (-500, 1150)),
        ({"zero_volts": 1.65, "units_per_volt": 3.0, "limits": [-9, 9]}, (-4.95, 4.95)),
    ],
)
def test_the_gateware_scales_each_code_and_keeps_within_the_bounds(keys, bounds):
    rig = analogue_rig(**keys)
    scale, channel = parameters_of(rig).analogue, rig.second_channel
    part = AnalogueReference(bank_image(replace(example_parameters(), second=channel, analogue=scale)))
    ends = np.clip(np.add.outer([scale.first_code, scale.last_code], [-1, 0, 1]), 0, 65535)

    async def bench(ctx):
        await ctx.tick()  # for its settings to leave their RAM
        for code in (0, 65535, *ends.ravel().tolist(), *range(777, 65536, 3001)):
            ctx.set(part.code, code)
            ctx.set(part.start, 1)
            assert ctx.get(part.bounded) == (not scale.first_code <= code <= scale.last_code)
            await ctx.tick()
            ctx.set(part.start, 0)
            await ctx.tick().repeat(part.LATENCY - 1)
            assert ctx.get(part.reference) == analogue_reference_model(code, scale)
            found = ctx.get(part.reference) * PA_PER_LSB
            assert bounds[0] - 1e-9 <= found <= bounds[1] + 1e-9
            assert found == pytest.approx(np.clip(channel.reading(code), *bounds), abs=4 * PA_PER_LSB)

    simulator = Simulator(part)
    simulator.add_clock(1e-6)
    simulator.add_testbench(bench)
    simulator.run()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"units_per_volt": None}, "reference.units_per_volt: is missing"),
        ({"limits": [0, 5000]}, "reference.limits: 5000 is beyond the sensor"),
        ({"limits": [-50, -10]}, "leaves no room"),
        ({"units_per_volt": 0.01}, "within a factor of 255"),
        ({"source": "digital"}, "reference.source"),
    ],
)
def test_a_reference_that_cannot_be_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        analogue_rig(**keys)


@pytest.mark.slow
def test_a_board_without_it_refuses_by_name(board):
    with pytest.raises(UnavailableError, match="lacks the feature `analogue_reference`"):
        board.load(parameters_of(analogue_rig()))


@pytest.mark.slow
def test_the_loop_follows_a_generator_within_its_limits():
    rig = analogue_rig(limits=[0, 55])
    twin = twin_model(rig, ideal=True, surroundings=Surroundings(generator_volts=(0.5, 1.5), generator_hz=5.0))
    with serving(parameters=parameters_of(rig), twin=twin) as server, Board(server.url) as board:
        board.start()
        pass_time(server, 0.05)
        capture = board.capture(0.2)
        assert (capture.second_channel.min(), capture.second_channel.max()) == pytest.approx((20, 60), abs=0.05)
        assert capture.measured == pytest.approx(np.minimum(capture.second_channel, 55), abs=2)
        assert (board.status().reference_source, board.status().faults) == ("analogue", ["reference_bounded"])

        for refused in (lambda: board.set_reference(5), lambda: board.play(sine=10, amplitude=1, seconds=0.1)):
            with pytest.raises(InputError, match="comes from the second channel"):
                refused()
        with pytest.raises(InputError, match=r"changes reference.source"):
            board.load(example_parameters())

        server.board.conditions.second = Sensor.UNPLUGGED
        pass_time(server, 0.001)
        frozen = board.status().reference
        pass_time(server, 0.03)
        now = board.status()
        assert (now.reference, now.running, "second_unplugged" in now.faults) == (frozen, True, True)

        board.stop()
        board.load(example_parameters())
        board.set_reference(5)
        assert board.status().reference == pytest.approx(5, abs=0.02)
