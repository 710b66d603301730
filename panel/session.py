"""What the panel's buttons do. All of its state is here, so every page that is open shows the same."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress

from coanda.contract.errors import CoandaError, InputError, blaming
from coanda.contract.parameter_file import ControllerFile, Loadable
from coanda.contract.results import Described
from coanda.host import Board
from coanda.host.excitation.period_driver import driver_for, move_to_rest
from coanda.signals.periodic.options import PlayRequest
from coanda.signals.periodic.played import Played
from coanda.signals.periodic.tracking import follow, keep_judging
from coanda.workflows.board.loading import Loaded, load_into, read_loadable
from coanda.workflows.measurement.closed_loop_sweep import ClosedLoopSweep
from coanda.workflows.measurement.loop_margins import LoopMeasured, as_it_runs, injection_for, judge, sweep_for_margins

from .jobs import Findings, Job, LoopConditions, OneAtATime, page_words
from .live import History, LiveBoard
from .step_test import MeanStep, ReferenceNotPutBack, StepRequest, StepTest
from .tuning import Tuning
from .virtual_rig import VirtualRig

LEARNING_PASSES = 10
_Show = Callable[[Described], None]


class WaveformJob(Job):
    """Once it is learnt, the board repeats the period by itself. From then on this job only watches."""

    def __init__(self) -> None:
        super().__init__("waveform", "The waveform")
        self.history: History | None = None  # unlike the live board's, it knows the demand at every sample

    def play(
        self, board: Board, request: PlayRequest, show: Callable[[Played], None], begun: Callable[[], None]
    ) -> None:
        self.reference = board.status().reference
        with suppress(KeyboardInterrupt), driver_for(board.loop, request, self.signals) as driver:
            first = follow(driver, request, origin := board.origin(), self.note)
            if not first.interrupted:
                self.only_watches, self.history = True, (history := History(board.sample_rate_hz))
                self.progress = {"stage": "The board repeats it until you press End.", "is_endless": True}
                show(first)
                begun()
                for followed in keep_judging(
                    driver, request, origin, first, lambda each: history.add(each, each.reference)
                ):
                    show(followed)
        self.check()


class PanelSession:
    def __init__(self, live: LiveBoard, tuning: Tuning, virtual: VirtualRig | None) -> None:
        self.live, self.tuning, self.virtual = live, tuning, virtual
        self.on_the_loop, self.capturing, self.findings = OneAtATime(), OneAtATime(), Findings()
        self.stray_reference: str | None = None  # a sentence, from a failed step test until the next Set or Stop
        self._loads = 0

    @property
    def conditions(self) -> LoopConditions | None:
        if not (view := self.live.view):
            return None
        flow_lpm = self.virtual.flow_lpm if self.virtual else None
        return LoopConditions(view.connection, self._loads, flow_lpm)

    def close(self) -> None:
        for jobs in (self.on_the_loop, self.capturing):
            jobs.end("because the panel is closing")

    def start(self, reference: float | None = None) -> None:
        if reference is not None:
            self.set_reference(reference)
        board = self.live.board
        # A second start would end a test or a waveform, and does nothing else but clear the flags.
        board.clear_flags() if self.on_the_loop.job and not board.status().holding else board.start()

    def stop(self) -> None:
        self.live.stop()
        self.stray_reference = None

    def hold(self) -> None:
        self.live.board.hold()
        self.on_the_loop.end("by a hold")

    def set_reference(self, reference: float) -> None:
        self.live.board.check_reference(reference)
        self.on_the_loop.end("by a new reference", keeps_reference=True)
        self.live.board.set_reference(reference)
        self.stray_reference = None

    def set_flow(self, lpm: float) -> None:
        if not self.virtual:
            raise InputError("Only a simulated rig's flow can be set from here.")
        if lpm != self.virtual.flow_lpm:
            self.virtual.set_flow(lpm)
            self._end_a_test("by a change of flow")

    def load_shown(self, parameters_id: str) -> Loaded:
        text, prepared = self.tuning.shown(parameters_id)
        loaded = self._load(Loadable(prepared.parameters, []), "The controller")
        self.tuning.adopt(text, prepared)
        return loaded

    def load_file(self, text: str, name: str) -> Loaded:
        with self.tuning.designing.running(Job("design", "The design")) as job:
            job.note(f"Reading {name}", None)
            file = ControllerFile(name, text, self.tuning.folder)
            loadable, prepared = read_loadable(file, self.live.board.hardware, None, job.note)
            loaded = self._load(loadable, name)
            if prepared and not file.is_json:
                self.tuning.adopt(text, prepared, name)
        return loaded

    def step_test(self, request: StepRequest) -> MeanStep:
        with self._testing(job := Job("step", "The step test")) as show:
            try:
                return StepTest(job, self.live.board, request, show).run()
            except ReferenceNotPutBack as error:
                self.stray_reference = str(error)
                raise

    def margins(self) -> LoopMeasured:
        with self._testing(job := Job("loop", "The measurement")) as show:
            job.tell("Watching the quiet loop", 0.0)
            prepared, origin = as_it_runs(board := self.live.board, self.tuning.prepared), board.origin()
            with injection_for(board, None, prepared) as injection:
                sweep_for_margins(sweep := ClosedLoopSweep(board, injection, None, job.tell), prepared)
            show(found := judge(board, origin, sweep, prepared))
            return found

    def play(self, request: PlayRequest) -> None:
        """Returns once the board repeats it by itself. A thread then watches how well the loop follows."""
        board, job, begun = self.live.board, WaveformJob(), Future[None]()
        request.check_for(board.sample_rate_hz)
        if isinstance(self.on_the_loop.job, WaveformJob):
            self.on_the_loop.end("by another")

        def run() -> None:
            try:
                with self._testing(job) as show:
                    if self.virtual:
                        self.virtual.feed_trigger(request.period(0).frequency_hz if request.options.trigger else None)
                    job.play(board, request, show, lambda: begun.set_result(None))
            except Exception as error:
                if not begun.done():
                    begun.set_exception(error)
                elif not isinstance(error, CoandaError):
                    raise

        threading.Thread(target=run, name="waveform", daemon=True).start()
        begun.result()

    def end_waveform(self) -> None:
        if isinstance(self.on_the_loop.job, WaveformJob):
            self.on_the_loop.end("from the panel")
        move_to_rest(self.live.board.loop)

    @contextmanager
    def _testing(self, job: Job) -> Iterator[_Show]:
        """Yields the function that puts the job's figures on show. Why it ended early is kept beside them."""
        with self.on_the_loop.running(job):
            at_first = self.conditions

            def show(result: Described) -> None:
                self.findings.note(job.name, result, (job.only_watches and self.conditions) or at_first)

            self.findings.note_error(job.name, None)
            try:
                yield show
            except CoandaError as error:
                self.findings.note_error(job.name, page_words(error))
                raise

    def _end_a_test(self, why: str) -> None:
        """A waveform that is only being watched plays on, and its figures follow the change."""
        if (job := self.on_the_loop.job) and not job.only_watches:
            self.on_the_loop.end(why)

    def _load(self, loadable: Loadable, name: str) -> Loaded:
        self._end_a_test("by a load")
        with blaming(name):
            loaded = load_into(self.live.board, loadable)
        self._loads += 1
        return loaded
