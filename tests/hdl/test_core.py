import numpy as np
import pytest
from amaranth import Module, Signal, signed
from amaranth.sim import Simulator
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from coanda.contract.formats import Inputs
from coanda.design.rig.reader import changed
from coanda.hdl.fixed import added, at_least, round_off, saturate
from coanda.hdl.parts import Strobe
from coanda.sim.rtl.stepper import CompiledCore
from support import example_design, example_parameters, parameters_of, soak


def simulate(design, bench, clocked=True):
    simulator = Simulator(design)
    if clocked:
        simulator.add_clock(1e-6)
    simulator.add_testbench(bench)
    simulator.run()


def test_rounding_and_saturation_agree_with_arithmetic_for_every_value():
    m, value = Module(), Signal(signed(9))

    async def bench(ctx):
        for number in range(-256, 256):
            ctx.set(value, number)
            assert ctx.get(round_off(value, 3)) == round_off(number, 3) == np.floor(number / 8 + 0.5)
            expected = (min(max(number, -16), 15), number < -16, number > 15)
            assert tuple(map(ctx.get, saturate(value, 5))) == saturate(number, 5) == expected

    m.d.comb += Signal().eq(value)
    simulate(m, bench, clocked=False)


def test_the_cheap_comparison_and_sum_agree_with_arithmetic_for_every_value():
    m, value, other = Module(), Signal(5), Signal(signed(3))

    async def bench(ctx):
        for number in range(32):
            ctx.set(value, number)
            assert [ctx.get(at_least(value, bound)) for bound in range(-1, 35)] == [number >= n for n in range(-1, 35)]
            for second in range(-4, 4):
                ctx.set(other, second)
                assert [ctx.get(added(value, other, carry)) for carry in (0, 1)] == [
                    number + second,
                    number + second + 1,
                ]

    m.d.comb += Signal().eq(value + other)
    simulate(m, bench, clocked=False)


@given(st.integers(2_000, 400_000), st.integers(0, 500))
def test_a_strobe_never_drifts(rate_hz, first):
    strobe = Strobe(1e6, rate_hz, first)

    async def bench(ctx):
        pulses = []
        for clock in range(1200):
            pulses += [clock] * ctx.get(strobe.pulse)
            await ctx.tick()
        assert np.abs(pulses - (first + 0.5 + np.arange(len(pulses)) * 1e6 / rate_hz)).max() <= 0.5 + 1e-3
        assert pulses[-1] + 1e6 / rate_hz + 1 >= 1200

    simulate(strobe, bench)


@pytest.mark.parametrize(("carrier_hz", "drive_rate_hz"), [soak(2750.0, 50e3), (1234.567, 50e3), (40e3, 500e3)])
def test_the_rtl_carrier_is_on_frequency_and_pure(carrier_hz, drive_rate_hz):
    rig = changed(example_design().rig, actuator={"carrier_hz": carrier_hz, "drive_rate_hz": drive_rate_hz})
    core, held = CompiledCore.of(parameters_of(rig)), Inputs(0, 0, excitation=11_000, open_loop=True)
    drive = np.concatenate([core.step(held).drives for _ in range(20_000)]).astype(float)
    window = signal.windows.kaiser(len(drive) // 2, 14)
    turned = (drive * np.exp(-2j * np.pi * carrier_hz / drive_rate_hz * np.arange(len(drive)))).reshape(2, -1) @ window
    assert abs(np.angle(turned[1] / turned[0])) / (2 * np.pi * 0.2) < 0.01
    spectrum = np.abs(np.fft.rfft(drive * signal.windows.kaiser(len(drive), 14)))
    spurs = np.delete(spectrum, spectrum.argmax() + np.arange(-6, 7))
    assert 20 * np.log10(spurs.max() / spectrum.max()) < -80


def test_start_and_stop_ramp_and_end_in_silence():
    core = CompiledCore.of(example_parameters())
    far = Inputs(0, 0, reference=20_000, ramp=True)
    control = [core.step(far._replace(run=run)).control for run in [False] * 5 + [True] * 1200 + [False] * 1200]
    full = example_parameters().settings.high
    assert control[4] == control[-1] == 0
    assert max(control) == full
    assert np.abs(np.diff(control)).max() < 0.01 * full
    assert core.step(far._replace(run=False)).drives == (0,)
