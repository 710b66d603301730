"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

RigFile = Annotated[Path, typer.Argument(metavar="RIG", help="A rig file.", show_default=False)]
DesignFile = Annotated[
    Path, typer.Argument(metavar="RIG", help="A rig file, or a design.json from `coanda design`.", show_default=False)
]
File = Annotated[
    Path, typer.Argument(metavar="FILE", help="Text, .xlsx, .lvm, .tdms, .mat, .npz, HDF5, UFF, Touchstone or WAV.")
]
Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="Of text that is neither Unicode nor Windows-1252, such as cp1251.")
]
WaveformArgument = Annotated[
    Path | None, typer.Argument(metavar="FILE", help="With the columns time_s and reference.", show_default=False)
]
TriggerHz = Annotated[float | None, typer.Option(metavar="HZ", help="Feed the trigger pin with a square wave.")]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for output.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, and all else to standard error.")]
TwinFlow = Annotated[
    str | None,
    typer.Option("--flow", metavar="LPM", help="The flow, if not the design flow. With --over, several: 25:50."),
]
Over = Annotated[float | None, typer.Option("--over", metavar="S", help="How long the flow takes to go through them.")]
PullMeter = Annotated[
    float | None, typer.Option("--pull-meter", metavar="S", help="Pull the meter's wire after this long.")
]
OnlyFlow = Annotated[
    float | None, typer.Option("--flow", metavar="LPM", help="Design for this flow alone, with 5 % either way.")
]
NewCase = Annotated[
    str | None, typer.Option("--case", metavar="NAME", help="Keep [plant], and add this plant to [plant.cases].")
]
CaseName = Annotated[str | None, typer.Option("--case", metavar="NAME", help="Simulate this one of [plant.cases].")]
Ideal = Annotated[bool, typer.Option("--ideal", help="No noise, tones or carrier leak, and 16-bit converters.")]
Seed = Annotated[int, typer.Option("--seed", help="Seeds the twin's noise.")]
PortOption = Annotated[
    str | None,
    typer.Option(
        "--port", help="A device or a pyserial URL. Default: COANDA_PORT, or the only board.", show_default=False
    ),
]
Listen = Annotated[int, typer.Option("--listen", metavar="PORT", min=0, max=65535, help="0 picks a free port.")]
AmplifierOff = Annotated[bool, typer.Option("--yes", help="The amplifier is off: do not ask.")]
Unprotect = Annotated[
    bool, typer.Option("--unprotect-flash", help="Write a write-protected flash. This erases any bootloader there.")
]
MaxOutput = Annotated[
    float | None,
    typer.Option("--max-output", metavar="VALUE", help="The largest output, either way, in the sensor's unit."),
]
