"""Figures as text, and the tables of margins and requirements that several results have."""

from collections.abc import Iterable, Mapping

from coanda.contract.blocks import Blocks, Table, figure
from coanda.design.controller.analysis import Margins
from coanda.design.controller.requirements import Compliance

MARGIN_LABELS = ("Gain margin", "Phase margin", "Crossover", "Peak sensitivity")
NOT_REACHED = "not reached"  # in place of a time


def milliseconds(time_ms: float | None) -> str:
    return figure(time_ms, "ms", missing=NOT_REACHED)


def hertz(frequency_hz: float | None) -> str:
    return figure(frequency_hz, "Hz", ".3g" if (frequency_hz or 0) < 999 else ".0f")


def unit_words(unit: str) -> str:
    """A unit in its usual letter case, since a recording's units are read in lower case."""
    return {"hz": "Hz", "khz": "kHz", "v": "V", "mv": "mV", "pa": "Pa", "kpa": "kPa", "db": "dB"}.get(unit, unit)


def margin_cells(margins: Margins) -> tuple[str, ...]:
    gain, phase = figure(margins.gain_db, "dB", ".2f"), figure(margins.phase_deg, "°", ".1f")
    return gain, phase, hertz(margins.crossover_hz), figure(margins.peak_sensitivity, spec=".3f")


def margins_table(heading: str, loops: Mapping[str, Margins | None]) -> Table:
    return Table((heading, *MARGIN_LABELS), [(label, *margin_cells(each)) for label, each in loops.items() if each])


def margin_notes(nominal: Margins, others: Iterable[Margins] = ()) -> Blocks:
    """Sentences on what may puzzle in the margins of loops that are known to be stable."""
    every = [nominal, *others]
    if any(margins.gain_db is None for margins in every):
        yield 'A gain margin of "none" means that the phase was not found to reach -180°.'
    if any(margins.phase_deg is None for margins in every):
        yield 'A phase margin and a crossover of "none" mean that the loop\'s gain was not found to cross 1.'
    if len(nominal.crossovers_hz) > 1:
        *earlier, last = map(hertz, nominal.crossovers_hz)
        yield (
            f"The loop's gain crosses 1 at {', '.join(earlier)} and {last}. The crossover given is the one with the "
            "smallest phase margin. The bandwidth says how fast the loop is."
        )
    if any((margins.phase_deg or 0) < 0 for margins in every):
        yield (
            "A negative phase margin does not mean that the loop is unstable. At that crossing it would take that much "
            "phase lead, and not lag, to make it so."
        )
    if any((margins.gain_db or 0) < 0 for margins in every):
        yield "A negative gain margin is how far the gain may fall, and not rise, before the loop is unstable."


def requirements_table(requirements: Iterable[Compliance]) -> Table:
    rows = [
        (
            each.what[0].upper() + each.what[1:],
            *(figure(value, each.unit, missing="not known") for value in (each.asked, each.reached)),
            {True: "yes", False: "no", None: "not shown"}[each.met],
        )
        for each in requirements
    ]
    return Table(("Requirement", "Asked", "Reached", "Met"), rows)
