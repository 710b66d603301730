"""Identification under feedback: the same steps, with tones on a running loop as the only experiment."""

from functools import partial
from pathlib import Path

import numpy as np

from coanda.contract.blocks import Title
from coanda.contract.errors import CheckError, InputError, blaming
from coanda.contract.progress import Progress
from coanda.design.fitting import Fit
from coanda.design.fitting.coverage import JudgedFit
from coanda.design.fitting.fit import Options
from coanda.design.fitting.of_response import MIN_POINTS, fit_response
from coanda.design.identification.dynamics import MOST_TONES
from coanda.design.lti.frequency_response import FrequencyResponse
from coanda.design.rig.writer import RigDraft
from coanda.host import Board
from coanda.reports.fit import fit_page

from ..board.loading import AnyPort, connected
from ..measurement.closed_loop_sweep import ClosedLoopSweep
from ..measurement.loop_margins import injection_for, sweep_for_margins
from ..new_rig import write_fitted_rig
from ..outputs import telling_what_is_kept, with_report
from .campaign import conditions_for
from .result import Identified, check_carrier
from .store import Store

_NOT_MEASURED = (
    "A running loop cannot show the actuator's curve, the best carrier, the sensor's unforced level, the noise or the "
    "change with flow, so those are kept from the rig file. The plant was measured through the board's own table, at "
    "one reference."
)
_WANTED_SHARE = 0.015  # each tone's uncertainty, where the plant matters to a loop
_LEAST_TONES = 36
_ROUNDS = 3
_LEAST_SHARE = 0.003  # of a tone: none is trusted more. A loop's sines are small, so the rig is nearly linear.


def identify_in_loop(
    rig: Path, draft: RigDraft, new_rig: Path, refit: bool, max_output: float | None, port: AnyPort, progress: Progress
) -> Identified:
    store, earlier, rig_seconds = Store.for_closed_loop(new_rig.parent, draft.case), None, None
    if not refit:
        with connected(port) as board:
            stopwatch = board.loop.stopwatch()
            earlier, rig_seconds = _measure(board, rig, draft, store, max_output, progress), stopwatch()
    elif not store.finished:
        raise InputError(f"--refit: {store.folder} holds no finished run. Run `coanda identify --closed-loop` first.")

    progress("Fitting", None)
    if (rate_hz := store.conditions.sample_rate_hz) != draft.settings.sample_rate_hz:
        raise InputError(f"{rig}: sample_rate_hz: {store.folder} was measured at {rate_hz:g} Hz. Use that rate.")
    points, origin = FrequencyResponse.of_columns(store.get("tones")), store.origin("tones")
    judged = fit_plant(points, rate_hz)
    fit, unstable = judged.fit, is_unstable(judged.fit)
    draft.set_plant(fit, unstable or fit.integrates, points)
    if draft.case is None:
        draft.set("actuator", "carrier_hz", store.conditions.carrier_hz, "as measured with")
    else:
        check_carrier(store.conditions.carrier_hz, draft.settings, "the stored run had")
    warnings = []
    if unstable:
        warnings.append("The plant is unstable, and is marked so.")
    elif fit.integrates:
        warnings.append("The plant integrates, so it is marked as unstable.")
    warnings += [_NOT_MEASURED, *fit.warnings, *write_fitted_rig(new_rig, draft.text(), draft.case, points, origin)]
    method = "The plant was measured under feedback, from the control to sensor volts, with sines added to the control."
    title = Title("Identification", draft.settings.name, origin.parameters_id if origin else None)
    result = Identified.of(
        fit,
        rig=new_rig,
        report=None,
        page=partial(fit_page, title, judged, method, draft.case),
        recommended_carrier_hz=None,
        hammerstein_error_percent=None,
        measurements=store.folder,
        resumed=False,
        earlier_measurements=earlier,
        rig_seconds=rig_seconds,
        warnings=warnings,
        unstable=unstable,
    )
    return with_report(result, new_rig.parent, "identification.html")


def _measure(
    board: Board, rig: Path, draft: RigDraft, store: Store, max_output: float | None, progress: Progress
) -> Path | None:
    """Measure afresh, since the loop may have changed. Returns where an earlier run is now kept, if there was one."""
    with blaming(rig):
        conditions = conditions_for(board, draft.settings, None)
        if draft.case is not None:
            check_carrier(conditions.carrier_hz, draft.settings, "the board has")
    origin, sweep = (
        board.origin(),
        ClosedLoopSweep(board, injection := injection_for(board, max_output), None, progress),
    )

    def save(finished: bool) -> Path | None:
        earlier = store.set_aside() if store.folder.exists() else None
        store.mark(conditions, finished=False)
        store.put("tones", clear_plant(sweep).columns(), origin)
        store.mark(conditions, finished)
        return earlier

    def save_part() -> str | None:
        if not sweep.tones:
            return None
        save(finished=False)
        return f"The tones so far are kept in {store.folder}."

    progress("Watching the quiet loop", None)
    with telling_what_is_kept(save_part), injection:
        sweep_for_plant(sweep)
    return save(finished=True)


def sweep_for_plant(sweep: ClosedLoopSweep) -> None:
    def matters(found: FrequencyResponse) -> np.ndarray:
        """Which points are within 30 dB of the gain at the crossover."""
        at = sweep.loop.margins.crossover_hz or found.frequency_hz[np.abs(found.values).argmax()]
        return np.asarray(np.abs(found.values) > 0.03 * np.interp(at, found.frequency_hz, np.abs(found.values)))

    sweep_for_margins(sweep, None)
    # A slow pole, an unstable one and an integrator differ only well below the crossover.
    sweep.measure_all("Below the crossover", [sweep.tones[0].frequency_hz / 2])
    sweep.fill_in(lambda: sweep.response, matters)
    frequency = sweep.response.frequency_hz
    widest = np.argsort(-np.diff(np.log(frequency)))[: max(min(_LEAST_TONES, MOST_TONES) - len(frequency), 0)]
    sweep.measure_all("Filling in", np.sqrt(frequency[widest] * frequency[widest + 1]).tolist())
    for _ in range(_ROUNDS):
        found = sweep.response
        rough = found.frequency_hz[matters(found) & (found.uncertainty > _WANTED_SHARE * np.abs(found.values))]
        sweep.measure_all("Dwelling where the plant is unsure", filter(sweep.has_time, rough.tolist()))


def clear_plant(sweep: ClosedLoopSweep) -> FrequencyResponse:
    """The plant at the tones that moved the control clearly."""
    return sweep.response.chosen(sweep.loop.sensitivity.clear)


def fit_plant(points: FrequencyResponse, rate_hz: float) -> JudgedFit:
    """The fit, with a pole left outside the unit circle only where a stable model fits clearly worse."""
    if points.clear.sum() < MIN_POINTS:
        raise CheckError(
            f"Only {points.clear.sum()} tones stand above the noise, and a fit needs {MIN_POINTS}. Set a reference "
            "that leaves the control more room, or check that the drive moves the rig."
        )
    errors = np.hypot(points.uncertainty, _LEAST_SHARE * np.abs(points.values))
    return fit_response(points, Options(1 / rate_hz, split=0.85, unstable=True), 1 / errors)


def is_unstable(fit: Fit) -> bool:
    """An integrator alone is not."""
    return bool(np.abs(fit.system.poles).max() > 1 + 1e-7)
