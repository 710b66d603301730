"""The flags and the help of each command that runs a job.

A function here has no body. The command calls the job of the same name in `coanda.workflows`, with the same arguments.
"""

from pathlib import Path
from typing import Annotated

import typer

from coanda.signals.periodic.options import PlayOptions, with_play_options
from coanda.workflows.arguments import DEFAULT_OUT

from .options import (
    AmplifierOff,
    CaseName,
    DesignFile,
    Encoding,
    File,
    Ideal,
    Listen,
    MaxOutput,
    NewCase,
    OnlyFlow,
    Out,
    Over,
    PortOption,
    PullMeter,
    RigFile,
    Seed,
    TriggerHz,
    TwinFlow,
    Unprotect,
    WaveformArgument,
)


def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write rig.toml.")] = Path(),
    example: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="blank, for a rig of your own; or paper, robust, scheduled, ultrasonic or baseband."
        ),
    ] = "paper",
) -> None:
    """Write a commented rig.toml. It never overwrites one."""


def design(rig: RigFile, flow: OnlyFlow = None, out: Out = DEFAULT_OUT) -> None:
    """Design and quantise the controller. Writes design.json, parameters.json and report.html."""


@with_play_options
def simulate(
    rig: DesignFile,
    file: WaveformArgument = None,
    scenario: Annotated[str, typer.Option(metavar="step|disturbance|windup", help="The experiment.")] = "step",
    engine: Annotated[str, typer.Option(metavar="float|fixed|rtl", help="The model of the controller.")] = "float",
    reference: Annotated[float | None, typer.Option(metavar="X", help="In the sensor's unit.")] = None,
    flow: TwinFlow = None,
    over: Over = None,
    pull_meter: PullMeter = None,
    case: CaseName = None,
    ideal: Ideal = False,
    seed: Seed = 0,
    trace: Annotated[Path | None, typer.Option(metavar="CSV", help="Write the samples here instead.")] = None,
    out: Out = DEFAULT_OUT,
    play: Annotated[bool, typer.Option("--play", help="Repeat a demand, as `coanda play` does on a board.")] = False,
    *,
    options: PlayOptions,
    trigger_hz: TriggerHz = None,
) -> None:
    """Close the loop around the simulated rig. Writes simulation.html and simulation.csv, or tracking.html."""


def verify(rig: DesignFile, out: Out = DEFAULT_OUT) -> None:
    """Run the cocotb benches on this rig's own RTL."""


def prove(rig: DesignFile, out: Out = DEFAULT_OUT) -> None:
    """Prove the safety properties by induction, and check that each proof can fail."""


def export(rig: DesignFile, out: Out = DEFAULT_OUT) -> None:
    """Write the core as plain Verilog, with a page on its ports and scaling."""


def build(
    rig: DesignFile,
    board: Annotated[str, typer.Option(metavar="icebreaker|ulx3s", help="The board.")] = "icebreaker",
    device: Annotated[
        str | None, typer.Option(metavar="12F|25F|45F|85F", help="The ULX3S's FPGA. Default: 12F.")
    ] = None,
    flash: Annotated[bool, typer.Option("--flash", help="Then write the bitstream to the board.")] = False,
    port: PortOption = None,
    unprotect_flash: Unprotect = False,
    yes: AmplifierOff = False,
    spare_percent: Annotated[float, typer.Option(help="Timing must close this far above the clock.")] = 0.0,
    out: Out = DEFAULT_OUT,
) -> None:
    """Synthesise, check the netlist, place and route."""


def reproduce(out: Out = DEFAULT_OUT) -> None:
    """Repeat the paper's experiments on the simulated rig, and set its figures beside ours."""


def inspect(file: File, encoding: Encoding = None) -> None:
    """Say what a recording holds."""


def fit(
    file: File,
    input: Annotated[
        str | None, typer.Option(metavar="CH", help="The plant's input: a channel's name, or its column.")
    ] = None,
    output: Annotated[str | None, typer.Option(metavar="CH", help="The plant's output, named in the same way.")] = None,
    reference: Annotated[
        str | None, typer.Option(metavar="CH", help="In a closed loop's record, what was fed in.")
    ] = None,
    period: Annotated[float | None, typer.Option(metavar="S", help="The sample period, in seconds.")] = None,
    order: Annotated[int | None, typer.Option(metavar="N", help="Default: chosen from the data.")] = None,
    delay: Annotated[int | None, typer.Option(metavar="N", help="In samples. Default: chosen from the data.")] = None,
    split: Annotated[
        float | None, typer.Option(metavar="FRACTION", help="Fit this share, and judge by the rest.")
    ] = None,
    validate: Annotated[Path | None, typer.Option(metavar="FILE", help="Judge by this recording.")] = None,
    rig: Annotated[
        Path | None, typer.Option("--rig", metavar="RIG", help="Write a copy of RIG with the new plant.")
    ] = None,
    unstable: Annotated[bool, typer.Option("--unstable", help="Allow poles outside the unit circle.")] = False,
    case: NewCase = None,
    encoding: Encoding = None,
    out: Out = DEFAULT_OUT,
) -> None:
    """Fit a plant to a time record or a frequency response. Writes fit.html."""


def measure(
    experiment: Annotated[str, typer.Argument(metavar="ramp|carrier|response|noise|step|loop", help="The experiment.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A .csv, .npz or .mat file.")],
    seconds: Annotated[
        float | None,
        typer.Option(metavar="S", help="How long to record. For a response or a loop, the most for one tone."),
    ] = None,
    table: Annotated[
        bool | None,
        typer.Option(
            "--table/--no-table", help="Whether to undo the actuator's curve. Default: only for a response or a step."
        ),
    ] = None,
    compensate: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="A saved carrier sweep. It enlarges the tones to which the rig is less sensitive."
        ),
    ] = None,
    rig: Annotated[
        Path | None, typer.Option("--rig", metavar="RIG", help="For a loop: the rig file or design.json to judge.")
    ] = None,
    flow: Annotated[
        float | None, typer.Option(metavar="LPM", help="With --rig: the flow that its design was loaded for.")
    ] = None,
    at: Annotated[
        str | None, typer.Option(metavar="HZ,...", help="For a loop: measure the sensitivity at these frequencies too.")
    ] = None,
    runs: Annotated[int, typer.Option(metavar="N", help="For a step: repeat it this often, and save the mean.")] = 1,
    max_output: MaxOutput = None,
    port: PortOption = None,
    out: Out = DEFAULT_OUT,
) -> None:
    """Run one experiment, and save it. The loop must be running for `loop`, may be for `noise`, or else stopped."""


def identify(
    rig: RigFile,
    flow: Annotated[
        float | None, typer.Option(metavar="LPM", help="The flow that you have set. Runs at several combine.")
    ] = None,
    refit: Annotated[bool, typer.Option("--refit", help="Use the stored measurements, and no board.")] = False,
    fresh: Annotated[bool, typer.Option("--fresh", help="Start again, and do not resume an interrupted run.")] = False,
    microphone: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A recording of the tone over one upward ramp, to check the curve against."),
    ] = None,
    closed_loop: Annotated[
        bool, typer.Option("--closed-loop", help="Find the plant while the running loop holds it. It may be unstable.")
    ] = False,
    max_output: MaxOutput = None,
    case: NewCase = None,
    port: PortOption = None,
    out: Out = DEFAULT_OUT,
) -> None:
    """Run every experiment, fit a model, and write a new rig.toml and a report."""


def flash(
    bitstream: Annotated[Path, typer.Argument(metavar="BITSTREAM", help="A .bin or .bit file that `build` wrote.")],
    board: Annotated[str | None, typer.Option(metavar="icebreaker|ulx3s", help="Default: read from the file.")] = None,
    port: PortOption = None,
    unprotect_flash: Unprotect = False,
    yes: AmplifierOff = False,
) -> None:
    """Write a bitstream to the board, and check that the board then runs it."""


def selftest(
    yes: AmplifierOff = False,
    port: PortOption = None,
    out: Out = DEFAULT_OUT,
) -> None:
    """Check the link and both converters, with a wire from the DAC to the ADC. It drives the DAC."""


def load(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A design.json, a parameter file, or a rig file.")],
    flow: OnlyFlow = None,
    port: PortOption = None,
) -> None:
    """Load a controller, without stopping the loop."""


@with_play_options
def play(
    file: WaveformArgument = None,
    *,
    options: PlayOptions,
    out: Out = DEFAULT_OUT,
    port: PortOption = None,
) -> None:
    """Make a running loop follow a file's points, or repeat a period and say how well it followed."""


def virtual_board(
    rig: DesignFile,
    listen: Listen = 0,
    flow: TwinFlow = None,
    over: Over = None,
    pull_meter: PullMeter = None,
    case: CaseName = None,
    ideal: Ideal = False,
    seed: Seed = 0,
    loopback: Annotated[bool, typer.Option("--loopback", help="No rig: a wire from the DAC to the ADC.")] = False,
    bridge: Annotated[str, typer.Option(metavar="ft2232h|ft231x", help="The USB bridge, for --stall.")] = "ft2232h",
    stall: Annotated[float, typer.Option(metavar="MS", help="Once a second, the host stalls for this long.")] = 0.0,
    latency: Annotated[float, typer.Option(metavar="MS", help="How long the bridge holds a short reply back.")] = 16.0,
    trigger_hz: TriggerHz = None,
    generator: Annotated[
        str | None, typer.Option(metavar="VOLTS", help="An analogue reference's voltage, or a sine's ends: 0.5:1.5.")
    ] = None,
    generator_hz: Annotated[float | None, typer.Option(metavar="HZ", help="That sine's frequency.")] = None,
) -> None:
    """Serve a simulated board and rig on 127.0.0.1 until stopped. The first line printed is its URL."""
