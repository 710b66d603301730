"""Fitting each file of the corpus, designing for it, and judging both on the true plant."""

import sys
import tempfile
import zlib
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import Row

from coanda import workflows
from coanda.contract import CoandaError
from coanda.design.fitting import Fit
from coanda.workflows.controller.preparation import prepare_file

from . import records, responses
from .plants import NOT_STABLE, RATE_HZ, Truth, random_plant

SEEDS = 12
_WRONG, _RIGHT = 0.2, 0.05  # of the response
_SHARP = 0.1  # a damping
_RIG = f"""format = 1
sample_rate_hz = {RATE_HZ}
[actuator]
limits_volts = [-1.0, 1.0]
[controller]
method = "robust"
max_sensitivity = 1.8
max_noise_gain = {{noise_gain}}
max_states = 4
gain_spread = 0.05
delay_spread = 0.0
"""


class Entry(NamedTuple):
    form: str  # "record" or "response"
    flaw: str
    seed: int

    def made(self) -> tuple[Truth, records.Table]:
        random = np.random.default_rng(zlib.crc32(repr(tuple(self)).encode()))
        kinds = (records if self.form == "record" else responses).FLAWS[self.flaw]
        truth = random_plant(kinds[self.seed % len(kinds)], random)
        if self.flaw == "weak modes":
            truth = responses.with_weak_modes(truth, random)
        return truth, (records.record if self.form == "record" else responses.response)(self.flaw, truth, random)


class Score(NamedTuple):
    refused: bool = True
    warned: bool = False
    error: float = np.nan  # the RMS share of the response, within an octave of a likely crossover
    invented_modes: int = 0
    invented_unstable_poles: int = 0
    loop_radius: float = np.nan  # on the true plant, if there is a design


def entries(seeds: range = range(SEEDS)) -> Iterator[Entry]:
    for form, flaws in (("record", records.FLAWS), ("response", responses.FLAWS)):
        yield from (Entry(form, flaw, seed) for flaw in flaws for seed in seeds)


def scored(entry: Entry, designs: bool = True) -> Score:
    truth, table = entry.made()
    needs_a_loop = truth.kind in NOT_STABLE
    with tempfile.TemporaryDirectory() as name:
        file, rig = Path(name) / "data.csv", Path(name) / "given.toml"
        np.savetxt(file, np.transpose(list(table.values())), "%.9g", ",", header=",".join(table), comments="")
        rig.write_text(_RIG.format(noise_gain=300.0 if needs_a_loop else 10.0))
        try:
            found = workflows.fit(
                file,
                period=1 / RATE_HZ,
                unstable=needs_a_loop or "--unstable" in entry.flaw,
                rig=rig if designs else None,
                out=name,
            )
        except CoandaError:
            return Score()
        radius = np.nan
        with suppress(CoandaError):
            radius = truth.radius_under(*prepare_file(found.rig).design.law.feedback) if found.rig else radius
    angles = truth.crossover * np.geomspace(0.5, 2, 30)
    error = np.linalg.norm(_response(found.fit, angles) - truth.response(angles)) / np.linalg.norm(
        truth.response(angles)
    )
    unstable = [int((np.abs(poles) > 1 + 1e-7).sum()) for poles in (found.fit.system.poles, truth.poles)]
    invented = _invented_modes(found.fit, truth), max(unstable[0] - unstable[1], 0)
    return Score(False, bool(found.fit.warnings), float(error), *invented, radius)


def _response(fit: Fit, angles: np.ndarray) -> np.ndarray:
    return fit.response(angles * RATE_HZ / (2 * np.pi))


def _invented_modes(fit: Fit, truth: Truth) -> int:
    """How many sharp resonances the fit has where the plant has none, and that spoil its response there."""
    exponents, true = (np.log(poles[poles.imag > 0]) for poles in (fit.system.poles, truth.poles))
    peaks = exponents.imag[np.abs(exponents.real) < _SHARP * exponents.imag]
    alone = np.abs(peaks[:, None] / true.imag - 1).min(axis=1, initial=np.inf) > 0.1
    return int((alone & (np.abs(_response(fit, peaks) / truth.response(peaks) - 1) > _WRONG)).sum())


def rows_of(scores: list[Score]) -> list[Row]:
    refused, warned, error, modes, poles, radius = np.array(scores, dtype=float).T
    silent = (refused == 0) & (warned == 0)
    wrong, right = error > _WRONG, error < _RIGHT
    unstable = int((silent & (radius >= 1)).sum())
    counted = {
        "files, and those refused": (len(scores), refused.sum()),
        "fits over 20 % off near the crossover, and those with no warning": (wrong.sum(), wrong[silent].sum()),
        "fits within 5 % there, and those with a warning": (right.sum(), warned[right].sum()),
        "fits with an invented mode, and with an invented unstable pole": ((modes > 0).sum(), (poles > 0).sum()),
        "designs, and those unstable on the true plant": (np.isfinite(radius).sum(), (radius >= 1).sum()),
    }
    median, ninth = 100 * np.nanquantile(error, [0.5, 0.9])
    return [
        Row("The corpus: error near the crossover, median and ninth decile", f"{median:.2f} %, {ninth:.1f} %"),
        *(Row(f"The corpus: {name}", "{:.0f}, {:.0f}".format(*counts)) for name, counts in counted.items()),
        Row("The corpus: unstable designs from a fit with no warning", str(unstable), "0", not unstable),
    ]


def run() -> list[Row]:
    scores, every = [], list(entries())
    with ProcessPoolExecutor() as pool:
        for entry, score in zip(every, pool.map(scored, every), strict=True):
            scores.append(score)
            print(f"\r{len(scores)} of {len(every)}: {entry.form}, {entry.flaw}".ljust(60), end="", file=sys.stderr)
    print(file=sys.stderr)
    return rows_of(scores)
