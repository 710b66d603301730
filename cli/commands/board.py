"""The commands that drive a board, and `virtual-board`."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from coanda import workflows
from coanda.host import Board
from coanda.reports.status_words import bitstream_sentences, flag_sentences, second_channel_rows, state_words
from coanda.signals.periodic.tracking import Followed
from coanda.workflows.arguments import DEFAULT_OUT

from .. import play_options as demand
from ..options import (
    CaseName,
    DesignFile,
    Ideal,
    Json,
    Listen,
    OnlyFlow,
    Out,
    Over,
    PortOption,
    PullMeter,
    Seed,
    TwinFlow,
)
from ..terminal import Terminal


def _act(port: str | None, as_json: bool, action: Callable[[Board], object], guest: bool = False) -> None:
    terminal = Terminal(as_json)
    with Board(port, guest=guest) as board:
        action(board)
        now = board.status()
    terminal.table(
        [
            ("Rig", f"{now.name} (parameters {now.parameters_id})"),
            ("State", state_words(now) + ". It has its built-in controller and tare, as at power-on." * now.restarted),
            ("Reference", f"{now.reference:.4g} {now.unit}"),
            ("Output", f"{now.output:.4g} {now.unit}"),
            ("Control", f"{now.control_v:.4f} V"),
            ("Limits", "{:.4g} to {:.4g} V".format(*now.limits_v)),
            ("Tare", f"{now.tare_v:.4f} V"),
            *second_channel_rows(now),
            *(("Bitstream", sentence) for sentence in bitstream_sentences(now)),
            *(("Flag", sentence) for sentence in flag_sentences(now)),
        ]
    )
    terminal.result(now)


def status(
    clear: Annotated[bool, typer.Option("--clear", help="Clear the sticky flags first.")] = False,
    port: PortOption = None,
    as_json: Json = False,
) -> None:
    """Read the board. It changes nothing."""
    _act(port, as_json, lambda board: board.clear_flags() if clear else None, guest=True)


def tare(port: PortOption = None, as_json: Json = False) -> None:
    """Zero the sensor. The loop must be stopped."""
    _act(port, as_json, lambda board: board.tare())


def start(port: PortOption = None, as_json: Json = False) -> None:
    """Ramp the loop up, or resume it after a hold."""
    _act(port, as_json, lambda board: board.start())


def hold(port: PortOption = None, as_json: Json = False) -> None:
    """Freeze the control, with the carrier still on, until `coanda start`."""
    _act(port, as_json, lambda board: board.hold())


def stop(port: PortOption = None, as_json: Json = False) -> None:
    """Ramp the drive down to silence, even while another coanda program holds the board."""
    _act(port, as_json, lambda board: board.stop(), guest=True)


def set_(
    value: Annotated[float, typer.Argument(metavar="VALUE", help="In the sensor's unit.")],
    ramp: Annotated[float, typer.Option(metavar="S", help="Move a running loop there over this long.")] = 0.0,
    port: PortOption = None,
    as_json: Json = False,
) -> None:
    """Set the reference."""

    def move(board: Board) -> None:
        with Terminal(as_json).progress() as progress:
            board.set_reference(value, ramp_s=ramp, progress=progress)

    _act(port, as_json, move)


def play(
    file: demand.WaveformArgument = None,
    repeat: demand.Repeat = 1,
    capture: demand.CaptureFile = None,
    sine: demand.Sine = None,
    triangle: demand.Triangle = None,
    pulse: demand.Pulse = None,
    duty: demand.Duty = None,
    amplitude: demand.Amplitude = None,
    offset: demand.Offset = None,
    seconds: demand.Seconds = None,
    forever: demand.Forever = False,
    learn: demand.Learn = 0,
    save: demand.Save = None,
    trigger: demand.TriggerEdge = None,
    delay: demand.Delay = 0.0,
    out: Out = DEFAULT_OUT,
    port: PortOption = None,
    as_json: Json = False,
) -> None:
    """Make a running loop follow a file's points, or repeat a period and say how well it followed."""
    arguments = demand.for_the_job(locals())
    terminal = Terminal(as_json)
    with terminal.progress() as progress:
        played = workflows.play(**arguments, progress=progress)
    if isinstance(played, Followed):
        return demand.tell_tracking(terminal, played, plays_on=forever)
    opening = "Interrupted. " if played.interrupted else ""
    saved = f" Wrote {capture}; {played.lost} samples lost." if capture else ""
    stays = f"The reference stays at {played.reference:.4g} {played.unit}."
    terminal.say(f"{opening}Played for {played.seconds:.6g} s. {stays}{saved}")
    terminal.result(played)


def load(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A design.json, a parameter file, or a rig file.")],
    flow: OnlyFlow = None,
    port: PortOption = None,
    as_json: Json = False,
) -> None:
    """Load a controller, without stopping the loop."""
    terminal = Terminal(as_json)
    with terminal.progress() as progress:
        loaded = workflows.load(file, flow=flow, port=port, progress=progress)
    terminal.warn(loaded.warnings)
    terminal.say(f"Loaded parameters {loaded.parameters_id}.")
    terminal.result(loaded)


def capture(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A .csv, .npz or .mat file.")],
    seconds: Annotated[float, typer.Option(metavar="S", help="How long to record. Ctrl-C ends it early.")],
    rate: Annotated[float | None, typer.Option(metavar="HZ", help="Write this many means a second.")] = None,
    port: PortOption = None,
    as_json: Json = False,
) -> None:
    """Record the measured output and the control: every sample, or means over blocks."""
    terminal = Terminal(as_json)
    with Board(port) as board, terminal.progress() as progress:
        recorded = board.record(file, seconds, rate_hz=rate, progress=progress)
    opening = "Interrupted. " if recorded.interrupted else ""
    terminal.say(f"{opening}Wrote {recorded.samples} samples to {file}; {recorded.lost} lost.")
    if recorded.lost:
        terminal.warn(
            [
                "Lost samples are NaN. The link carries about 65,000 samples a second, or 58,000 with the second "
                "channel, if the host keeps up. Above that, use --rate."
            ]
        )
    terminal.result(asdict(recorded) | {"file": file})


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
    trigger_hz: demand.TriggerHz = None,
    generator: Annotated[
        str | None, typer.Option(metavar="VOLTS", help="An analogue reference's voltage, or a sine's ends: 0.5:1.5.")
    ] = None,
    generator_hz: Annotated[float | None, typer.Option(metavar="HZ", help="That sine's frequency.")] = None,
    as_json: Json = False,
) -> None:
    """Serve a simulated board and rig on 127.0.0.1 until stopped. The first line printed is its URL."""
    arguments = demand.for_the_job(locals())
    terminal = Terminal(as_json)
    with terminal.progress() as progress:
        server = workflows.virtual_board(**arguments, progress=progress)
    with suppress(KeyboardInterrupt):
        terminal.announce(server.url)
        server.serve()
