"""The whole state, as a page draws it."""

import secrets
from dataclasses import asdict
from typing import Any

from coanda.reports.board import SENTENCES, second_channel_use, state_words, trigger_sentences

from .live import STOP_IS_OWED, View
from .session import PanelSession, WaveformJob
from .spectrum import LiveSpectrum
from .step_test import usual_seconds


class PageState:
    """Results and the rig file are large and seldom change, so this gives only their versions."""

    def __init__(self, session: PanelSession) -> None:
        self._session, self._spectrum = session, LiveSpectrum()
        self._run = secrets.token_hex(4)  # a page may outlive this panel, and meet the next

    def now(self, span_s: float) -> dict[str, Any]:
        session, view, virtual = self._session, self._session.live.view, self._session.virtual
        jobs = session.on_the_loop
        # The jobs are read first, so that one which is seen to have ended has its findings here too.
        return {
            "step_test": jobs.progress_of("step"),
            "loop_test": jobs.progress_of("loop"),
            "waveform": jobs.progress_of("waveform"),
            "designing": session.tuning.designing.progress_of("design"),
            "capturing": session.capturing.progress_of("capture"),
            "findings": session.findings.summary(session.conditions),
            "tuning_version": f"{self._run}-{session.tuning.revision}-{view and view.connection}",
            "alerts": [STOP_IS_OWED] * session.live.stop_is_owed + list(filter(None, [session.stray_reference])),
            "virtual": virtual is not None,
            "twin_flow": virtual and virtual.flow_lpm and {"lpm": virtual.flow_lpm, "range_lpm": virtual.range_lpm},
        } | (self._of_board(view, span_s) if view else {"live": False, "problem": session.live.problem})

    def _of_board(self, view: View, span_s: float) -> dict[str, Any]:
        board, status, job = view.board, view.status, self._session.on_the_loop.job
        own = job.history if isinstance(job, WaveformJob) else None
        design = prepared.design if (prepared := self._session.tuning.prepared) else None
        return {
            "live": True,
            "status": asdict(status),
            "state": state_words(status),
            "faults": [SENTENCES[flag] for flag in status.faults],
            "saturations": [SENTENCES[flag] for flag in status.saturations] + trigger_sentences(status),
            "second_channel_use": second_channel_use(status),
            "lost": view.lost,
            "sample_rate_hz": board.sample_rate_hz,
            "resolution": board.hardware.adc_lsb_volts * board.units_per_volt,
            "own_reference": status.reference if job is None or job.reference is None else job.reference,
            "usual_step": {
                "to": design and float(f"{design.reference:.2g}"),
                "seconds": usual_seconds(design.margins.first_crossover_hz if design else None, board.sample_rate_hz),
            },
            "trace": (own if own and own.added else view.history).trace(span_s),
            "spectrum": self._spectrum.of(view.history, board.carrier_hz, job is not None or status.playing),
        }
