"""The panel's routes. They serve its own page, and are not an interface for scripts.

A request for a job is answered when the job ends. The job does not depend on that: a page may be closed meanwhile.
"""

import asyncio
import json
import math
import shutil
import tempfile
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import FileResponse, JSONResponse, Response
from starlette.routing import Mount, Route
from starlette.types import ASGIApp

from coanda.contract.errors import CoandaError, InputError, UnavailableError
from coanda.contract.files import MAX_TEXT_BYTES, decode_text
from coanda.contract.origin import origin_path
from coanda.signals.periodic.options import SHAPES, PlayOptions
from coanda.signals.periodic.tracking import PlayRequest
from coanda.workflows.results import plain, plain_failure

from .findings import LatestResult
from .guard import OwnPageOnly
from .history import HISTORY_S
from .jobs import Job
from .session import PanelSession
from .state import PageState
from .step_test import MeanStep, StepRequest
from .waveform import LEARNING_PASSES
from .wording import for_the_page

MAX_CAPTURE_S = 60.0
_SPANS_S = {"short": HISTORY_S / 100, "medium": HISTORY_S / 10}
_TOML = "application/toml"
_STATIC = Path(__file__).with_name("static")
# Python would guess these from the Windows registry, and a browser refuses a script of the wrong type.
_MEDIA_TYPES = {".css": "text/css", ".html": "text/html", ".js": "text/javascript"}


class Asked:
    """What a request carries."""

    def __init__(self, request: Request, body: bytes) -> None:
        self.query, self.body = request.query_params, body

    def field(self, key: str) -> Any:
        try:
            return json.loads(self.body)[key]
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(f"{key}: is missing from the request.") from None

    def optional(self, key: str) -> Any:
        try:
            return self.field(key)
        except InputError:
            return None

    def optional_number(self, key: str) -> float | None:
        return None if self.optional(key) is None else self.number(key)

    def number(self, key: str) -> float:
        value = self.field(key)
        if type(value) not in (int, float) or not abs(value) < math.inf or abs(value) > 1e100:
            raise InputError(f"{key}: must be a number.")
        return float(value)


def _route(method: str, name: str, handle: Callable[[Asked], Any]) -> Route:
    async def endpoint(request: Request) -> Response:
        body = b""
        async for part in request.stream():
            body += part
            if len(body) > MAX_TEXT_BYTES:
                return JSONResponse({"error": "That is larger than the limit of 1 MiB."}, 413)
        try:
            # Each request has a thread, so Stop never waits behind a step test or a design.
            answer = await run_in_threadpool(handle, Asked(request, body))
        except CoandaError as error:
            return JSONResponse(for_the_page(plain_failure(error)), 503 if isinstance(error, UnavailableError) else 400)
        except asyncio.CancelledError:  # a design that outlasts the server
            return JSONResponse({"error": "The panel was closed."}, 503)
        return answer if isinstance(answer, Response) else JSONResponse(for_the_page(plain(answer or {})))

    return Route(f"/api/{name}", endpoint, methods=[method])


def _file(address: str, path: Path) -> Route:
    return Route(address, lambda _: FileResponse(path, media_type=_MEDIA_TYPES[path.suffix]))


def _play_request(asked: Asked) -> PlayRequest:
    if (shape := asked.field("shape")) not in SHAPES:
        raise InputError(f"shape: must be one of {', '.join(SHAPES)}.")
    options = {
        shape: asked.number("frequency"),
        "amplitude": asked.number("amplitude"),
        "offset": asked.optional_number("centre"),
        "duty": asked.optional_number("duty"),
        "learn": LEARNING_PASSES * bool(asked.optional("learn")),
        "trigger": asked.optional("trigger") or None,
        "delay": asked.optional_number("delay") or 0.0,
    }
    return PlayRequest(PlayOptions.among(options | {"forever": True}))


def _capture(session: PanelSession, asked: Asked) -> Response:
    seconds, kind = asked.number("seconds"), asked.field("format")
    if kind not in ("csv", "npz", "mat") or not 0 < seconds <= MAX_CAPTURE_S:
        raise InputError(
            f"The panel saves up to {MAX_CAPTURE_S:g} s as csv, npz or mat. For more, use `coanda capture`."
        )
    folder = Path(tempfile.mkdtemp())
    try:
        with session.capturing.running(Job("capture", "A capture")) as job:

            def tell(stage: str, done: float | None) -> None:
                if job.ending:
                    raise KeyboardInterrupt  # which ends a capture early, and keeps its samples
                job.note(stage, done)

            recorded = session.live.board.record(path := folder / f"capture.{kind}", seconds, progress=tell)
    except BaseException:
        shutil.rmtree(folder)
        raise
    headers = {"X-Lost-Samples": str(recorded.lost), "X-Origin": origin_path(path).read_text().strip()}
    return FileResponse(path, headers=headers, filename=path.name, background=BackgroundTask(shutil.rmtree, folder))


def make_app(session: PanelSession, port: int, token: str) -> ASGIApp:
    live, tuning, state = session.live, session.tuning, PageState(session)

    def load(asked: Asked) -> dict[str, Any]:
        name = asked.query.get("name", "The file")[:200]
        return session.load_file(decode_text(asked.body, name), name)

    def step_test(asked: Asked) -> MeanStep:
        initial, final, seconds = map(asked.number, ("from", "to", "seconds"))
        return session.step_test(StepRequest(initial, final, seconds, asked.optional_number("runs")))

    plotly = Path(str(resources.files("plotly") / "package_data" / "plotly.min.js"))
    routes = [
        _route("GET", "state", lambda asked: state.now(_SPANS_S.get(asked.query.get("span", ""), HISTORY_S))),
        _route(
            "GET", "finding", lambda asked: session.findings.get(asked.query.get("name", ""), LatestResult()).figures
        ),
        _route("GET", "tuning", lambda _: tuning.describe(lambda: live.board)),
        _route("POST", "start", lambda asked: session.start(asked.optional_number("reference"))),
        _route("POST", "stop", lambda _: session.stop()),
        _route("POST", "hold", lambda _: session.hold()),
        _route("POST", "tare", lambda _: live.board.tare()),
        _route("POST", "clear", lambda _: live.board.clear_flags()),
        _route("POST", "reference", lambda asked: session.set_reference(asked.number("reference"))),
        _route("POST", "flow", lambda asked: session.set_flow(asked.number("lpm"))),
        _route("POST", "step", step_test),
        _route("POST", "loop", lambda _: session.margins()),
        _route("POST", "play", lambda asked: session.play(_play_request(asked))),
        _route("POST", "end", lambda _: session.end_waveform()),
        _route("POST", "propose", lambda asked: tuning.propose(asked.field("settings"))),
        _route("POST", "discard", lambda _: tuning.discard()),
        _route("POST", "apply", lambda asked: session.load_shown(asked.field("id"))),
        _route("POST", "rig", lambda asked: Response(tuning.text_with(asked.optional("settings")), media_type=_TOML)),
        _route("POST", "load", load),
        _route("POST", "capture", lambda asked: _capture(session, asked)),
        _file("/plotly.js", plotly),
        _file("/", _STATIC / "index.html"),
        *(_file(f"/{path.name}", path) for path in _STATIC.iterdir() if path.suffix in _MEDIA_TYPES),
    ]
    return OwnPageOnly(Starlette(routes=[Mount(f"/{token}", routes=routes)]), port, token)
