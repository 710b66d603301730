"""Identification under feedback: the same steps, with tones on a running loop as the only experiment."""

from pathlib import Path

from coanda.contract.errors import InputError, blaming
from coanda.contract.files import write_atomically
from coanda.contract.progress import Progress
from coanda.design.rig.writer import RigDraft
from coanda.host import Board
from coanda.host.monitor import seconds_since
from coanda.reports.fit import fit_report

from ..board.loading import AnyPort, connected
from ..controller.preparation import write_fitted_rig
from ..measurement.loop_plant import fit_plant, is_unstable, measure_plant
from ..partial_results import telling_what_is_kept
from .campaign import conditions_for
from .result import Identified
from .store import Record, Store

_NOT_MEASURED = (
    "A running loop cannot show the actuator's curve, the best carrier, the sensor's unforced level, the noise or the "
    "change with flow, so those are kept from the rig file. The plant was measured through the board's own table, at "
    "one reference."
)


def identify_in_loop(
    rig: Path, draft: RigDraft, new_rig: Path, refit: bool, max_output: float | None, port: AnyPort, progress: Progress
) -> Identified:
    store, earlier, rig_seconds = Store(new_rig.parent / "measurements" / "closed-loop"), None, None
    if not refit:
        with connected(port) as board:
            stopwatch = seconds_since(board)
            earlier, rig_seconds = _measure(board, rig, draft, store, max_output, progress), stopwatch()
    elif not store.finished:
        raise InputError(f"--refit: {store.folder} holds no finished run. Run `coanda identify --closed-loop` first.")

    progress("Fitting", None)
    if (rate_hz := store.conditions.sample_rate_hz) != draft.settings.sample_rate_hz:
        raise InputError(f"{rig}: sample_rate_hz: {store.folder} was measured at {rate_hz:g} Hz. Use that rate.")
    finding, points = fit_plant(store.get("tones"), rate_hz)
    fit, unstable = finding.fit, is_unstable(finding.fit)
    draft.set_plant(fit, unstable or fit.integrates, points)
    draft.set("actuator", "carrier_hz", store.conditions.carrier_hz, "as measured with")
    warnings = []
    if unstable:
        warnings.append("The plant is unstable, and is marked so.")
    elif fit.integrates:
        warnings.append("The plant integrates, so it is marked as unstable.")
    warnings += [_NOT_MEASURED, *fit.warnings, *write_fitted_rig(new_rig, draft.text(), points)]
    method = "The plant was measured under feedback, from the control to sensor volts, with sines added to the control."
    page = fit_report(draft.settings.name, finding, method, warnings, "Identification report")
    return Identified.of(
        fit,
        rig=new_rig,
        report=write_atomically(new_rig.with_name("identification.html"), page),
        recommended_carrier_hz=None,
        hammerstein_error_percent=None,
        measurements=store.folder,
        resumed=False,
        earlier_measurements=earlier,
        rig_seconds=rig_seconds,
        warnings=warnings,
        unstable=unstable,
    )


def _measure(
    board: Board, rig: Path, draft: RigDraft, store: Store, max_output: float | None, progress: Progress
) -> Path | None:
    """Returns where an earlier run is kept. No run is resumed, since the loop may have changed meanwhile."""
    with blaming(rig):
        conditions, tones, earlier = conditions_for(board, draft.settings, None), list[Record](), list[Path]()

    def keep(finished: bool) -> str | None:
        if not tones:
            return None
        earlier.extend([store.set_aside()] if store.folder.exists() else [])
        store.mark(conditions, finished=False)
        store.get("tones", lambda: tones[0])
        store.mark(conditions, finished)
        return f"The tones so far are kept in {store.folder}."

    with telling_what_is_kept(lambda: keep(False)):
        measure_plant(board, progress, tones, max_output)
    keep(True)
    return next(iter(earlier), None)
