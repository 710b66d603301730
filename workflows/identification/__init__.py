"""Identification, from top to bottom: plan, measure, store, analyse, write."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from coanda.contract.errors import InputError, UnavailableError, blaming
from coanda.contract.files import as_path, write_atomically
from coanda.contract.progress import Progress, no_progress
from coanda.design.identification import hammerstein_error
from coanda.design.plant.curve import curve_of
from coanda.design.recordings import read_recording
from coanda.design.rig.schema import Rig
from coanda.host import Board, Experiments
from coanda.reports.identification import identification_page

from ..arguments import DEFAULT_OUT, AnyPath, check_positive, check_writable
from ..board.loading import AnyPort, connected
from ..measurement.drive_range import find_drive_range
from ..new_rig import draft_of, write_fitted_rig
from ..outputs import telling_what_is_kept, with_report
from .analysis import analyse
from .campaign import Campaign, conditions_for
from .closed_loop import identify_in_loop
from .flows import flow_of_the_run, flow_warnings, meter_warnings, metered_flow
from .result import (
    Identified,
    case_warnings,
    check_carrier,
    design_run,
    noise_file,
    rig_warnings,
    write_case,
    write_rig,
)
from .store import Store


class _Session(NamedTuple):
    resumed: bool = False
    earlier: Path | None = None
    rig_seconds: float | None = None
    narrowed: list[str] | None = None  # why the drive kept inside the limits; None for stored measurements


def identify(
    rig: AnyPath,
    *,
    flow: float | None = None,
    refit: bool = False,
    fresh: bool = False,
    microphone: AnyPath | None = None,
    closed_loop: bool = False,
    max_output: float | None = None,
    case: str | None = None,
    port: AnyPort = None,
    out: AnyPath = DEFAULT_OUT,
    progress: Progress = no_progress,
) -> Identified:
    """Run every experiment on a stopped board, fit a model, and write rig.toml and identification.html.

    Without `flow`, a flow meter gives it, if the rig file and the board have one.
    With `closed_loop`, it finds the plant while the board's controller holds it, and the loop runs on.
    The output stays within what the ramp gives, or else within `max_output`, either way and in the sensor's unit.
    With `case`, the plant is added to [plant.cases] under that name, and the rest of the rig file is kept.
    """
    # Plan. All that can be refused is refused before the rig is driven.
    rig, out = as_path(rig, "rig", "a rig file's path"), Path(out)
    check_positive("--flow", flow)
    check_positive("--max-output", max_output)
    draft, new_rig = draft_of(rig, out, case)
    if case is not None and flow is not None:
        raise InputError("--flow measures [flow], and --case one more plant at the design flow. Give one of them.")
    if closed_loop:
        if flow is not None or microphone:
            raise InputError("--flow and --microphone need a ramp, which --closed-loop cannot run. Leave them out.")
        check_writable(out)
        return identify_in_loop(rig, draft, new_rig, refit, max_output, port, progress)
    sound = read_recording(microphone).channels[0].values if microphone else None
    store = _stored_run(out, flow, case) if refit else Store.for_run(out, flow, case)

    # Measure, and store each record as it arrives.
    session, warnings = _Session(), []
    with ExitStack() as stack, blaming(rig):
        try:
            board = None if refit else stack.enter_context(connected(port))
        except UnavailableError as error:
            if fresh or not store.finished:
                raise
            board, warnings = None, [f"{error} The measurements in {store.folder} are fitted again instead."]
        if board and case is not None:
            check_carrier(board.carrier_hz, draft.settings, "the board has")
            session = _measure(board, store, draft.settings, None, fresh, max_output, progress)
        elif board:
            before = metered_flow(board, draft.settings)
            if flow is None and before is not None:
                store = Store.for_run(out, flow := flow_of_the_run(before, out))
            others = [each for each in Store.finished_flows(out) if flow is not None and each.folder != store.folder]
            _check_alike(others, draft.settings, round(board.carrier_hz, 4), "the board has")
            session = _measure(board, store, draft.settings, flow, fresh, max_output, progress)
            warnings += meter_warnings(draft.settings, flow, before, metered_flow(board, draft.settings))

    # Analyse this run, with the finished runs at other flows.
    progress("Fitting", None)
    with blaming(rig):
        stores = [store] if store.conditions.flow_lpm is None else Store.finished_flows(out)
        _check_alike(stores, draft.settings, store.conditions.carrier_hz, f"{store.folder.name} had")
        shared = None if case is None else curve_of(draft.settings.actuator)
        runs = sorted((analyse(each, shared) for each in stores), key=lambda run: run.conditions.flow_lpm or 0)
        run = design_run(runs, draft.settings)
        ramp = (run.conditions.low_v, run.conditions.high_v)
        check = None if sound is None else hammerstein_error(run.static.curve, sound, ramp)
        if case is None:
            noise = noise_file(run, draft.settings)
            text = write_rig(draft, runs, run, noise[0] if noise else None)
            warnings += rig_warnings(run, draft.settings, session.narrowed) + flow_warnings(runs, draft.settings)
        else:
            noise, text = None, write_case(draft, run)
            warnings += case_warnings(run, draft.settings) + (session.narrowed or [])

    # Write.
    if noise:
        write_atomically(new_rig.with_name(noise[0]), noise[1], keep=True)
    warnings += write_fitted_rig(new_rig, text, case, run.response, run.origin)
    result = Identified.of(
        run.fit,
        rig=new_rig,
        report=None,
        page=partial(identification_page, draft.settings, runs, run, check),
        recommended_carrier_hz=run.carrier.recommended_hz if run.carrier else None,
        hammerstein_error_percent=check.error_percent if check else None,
        measurements=store.folder,
        resumed=session.resumed,
        earlier_measurements=session.earlier,
        rig_seconds=session.rig_seconds,
        warnings=warnings,
        unstable=False,
        integrates=False,
    )
    return with_report(result, out, "identification.html")


def _stored_run(out: Path, flow: float | None, case: str | None) -> Store:
    store = Store.for_run(out, flow, case)
    if flow is None and case is None and not store.finished:
        store = next(iter(Store.finished_flows(out)), store)
    if not store.finished:
        raise InputError(f"--refit: {store.folder} holds no finished run. Run `coanda identify` with a board first.")
    return store


def _measure(
    board: Board, store: Store, rig: Rig, flow: float | None, fresh: bool, max_output: float | None, progress: Progress
) -> _Session:
    """Measure what the store lacks."""

    def kept() -> str | None:
        unfinished = store.names("") and not store.finished
        return f"The records so far are kept in {store.folder}, and the next run resumes." if unfinished else None

    stopwatch = board.loop.stopwatch()
    with telling_what_is_kept(kept), Experiments(board, progress) as experiments:
        conditions, earlier = conditions_for(board, rig, flow), None
        drive_range = find_drive_range(
            board, experiments, (conditions.low_v, conditions.high_v), False, max_output, progress
        )
        conditions = replace(
            conditions, low_v=round(drive_range.limits_v[0], 5), high_v=round(drive_range.limits_v[1], 5)
        )
        if store.started and (fresh or store.finished or store.conditions != conditions):
            earlier = store.set_aside()
        resumed = store.started
        store.mark(conditions, finished=False)
        Campaign(board, experiments, store, drive_range, progress).run()
        store.mark(conditions, finished=True)
        return _Session(resumed, earlier, stopwatch(), drive_range.warnings)


def _check_alike(stores: list[Store], rig: Rig, carrier_hz: float, whose: str) -> None:
    """Raise unless these runs differ only in their flow, since otherwise their gains cannot be compared."""
    for store in stores:
        if (rate := store.conditions.sample_rate_hz) != rig.sample_rate_hz:
            raise InputError(
                f"sample_rate_hz: {store.folder} was measured at {rate:g} Hz. Use that rate, or another --out folder."
            )
        if abs((carrier := store.conditions.carrier_hz) - carrier_hz) > 0.01:
            raise InputError(
                f"actuator.carrier_hz: {store.folder} was measured with a carrier of {carrier:g} Hz, and {whose} "
                f"{carrier_hz:g} Hz. Their gains cannot be compared. Use one carrier at every flow, or another --out "
                "folder."
            )
