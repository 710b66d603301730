"""Checking a board and its converters, with one wire from the DAC to the ADC."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

from coanda.contract.errors import NeedsAYes
from coanda.contract.progress import Progress, no_progress
from coanda.contract.results import Result
from coanda.reports.self_test import self_test_page
from coanda.signals.loopback import ConverterFigures

from ..arguments import DEFAULT_OUT, AnyPath
from ..board.loading import AnyPort, connected
from ..outputs import with_report
from .loopback import record_loopback
from .verdict import CAUSES, Check, cause_of, checks_of, shows_wire


@dataclass(frozen=True)
class SelfTested(Result):
    """Volts are at the Pmods' pins, and an LSB is the ADC's. A figure that could not be measured is NaN."""

    passed: bool
    cause: str | None
    failure: str | None
    gain: float
    offset_v: float
    linearity_lsb: float
    noise_lsb: float
    stuck_bits: dict[str, list[int]]  # of `adc` and `dac`, with 0 the lowest
    delay_samples: float
    carrier_gain: float
    samples: int
    lost: int
    checks: list[Check]
    report: Path | None
    warnings: list[str]

    @property
    def why_failed(self) -> str | None:
        return self.failure and f"The self-test failed. {self.failure}"


def selftest(
    *, yes: bool = False, port: AnyPort = None, out: AnyPath = DEFAULT_OUT, progress: Progress = no_progress
) -> SelfTested:
    """The verdict. It drives the DAC, so it is refused unless `yes` says that the amplifier is off.

    A failed test is returned, with `passed` false.
    """
    with connected(port) as board:
        if not yes:
            raise NeedsAYes("The self-test drives the DAC to its limits. Switch the amplifier off.")
        parameters_id = board.status().parameters_id
        figures = ConverterFigures(record_loopback(board, progress, shows_wire))
    checks = checks_of(figures)
    cause = cause_of(figures, checks)
    failure = CAUSES[cause].format(dac=figures.records.hardware.dac) if cause else None
    unmeasured = ", ".join(check.name for check in checks if check.passed is None)
    warnings = (
        [f"This board's rates and limits leave these untested: {unmeasured}."] if unmeasured and not cause else []
    )
    result = SelfTested.of(
        figures,
        passed=cause is None,
        cause=cause,
        failure=failure,
        stuck_bits={
            part: sorted(bit for bit, stuck in bits.items() if stuck)
            for part, bits in (("adc", figures.adc_bits), ("dac", figures.dac_bits))
        },
        checks=checks,
        report=None,
        warnings=warnings,
        page=partial(self_test_page, parameters_id, failure, [check.cells for check in checks], figures),
    )
    return with_report(result, out, "selftest.html")
