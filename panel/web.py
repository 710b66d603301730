"""The panel's routes. They serve its own page, and are not an interface for scripts.

A request for a job is answered when the job ends. The job does not depend on that: a page may be closed meanwhile.
"""

import asyncio
import shutil
import tempfile
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Annotated, Any, Literal, cast

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError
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
from coanda.contract.results import plain, plain_failure
from coanda.signals.periodic.options import PlayOptions, PlayRequest
from coanda.workflows.board.loading import Loaded

from .guard import OwnPageOnly
from .jobs import Job, page_words
from .live import HISTORY_S
from .session import LEARNING_PASSES, PanelSession
from .state import PageState
from .step_test import MeanStep, StepRequest

MAX_CAPTURE_S = 60.0
_SPANS_S = {"short": HISTORY_S / 100, "medium": HISTORY_S / 10}
_From = Annotated[float, Field(alias="from")]
_STATIC = Path(__file__).with_name("static")
# Python would guess these from the Windows registry, and a browser refuses a script of the wrong type.
_MEDIA_TYPES = {".css": "text/css", ".html": "text/html", ".js": "text/javascript"}


def _route(method: str, name: str, handle: Callable[..., Any], takes_a_file: bool = False) -> Route:
    """`handle` is called with the keys of the request's JSON or its query, once pydantic has checked their types."""
    checked = TypeAdapter[Any](cast(Any, handle), config=ConfigDict(strict=True, allow_inf_nan=False))

    def answer_to(query: dict[str, Any], body: bytes) -> Any:
        try:
            if method == "POST" and not takes_a_file:
                return checked.validate_json(body)
            return checked.validate_python(query | {"body": body} if takes_a_file else query)
        except ValidationError as error:
            fault = error.errors()[0]
            raise InputError(f"{'.'.join(map(str, fault['loc'])) or 'The request'}: {fault['msg']}.") from None

    async def endpoint(request: Request) -> Response:
        body = b""
        async for part in request.stream():
            body += part
            if len(body) > MAX_TEXT_BYTES:
                return JSONResponse({"error": "That is larger than the limit of 1 MiB."}, 413)
        try:
            # Each request has a thread, so Stop never waits behind a step test or a design.
            answer = await run_in_threadpool(answer_to, dict(request.query_params), body)
        except CoandaError as error:
            status = 503 if isinstance(error, UnavailableError) else 400
            return JSONResponse(plain_failure(error) | {"error": page_words(error)}, status)
        except asyncio.CancelledError:  # a design that outlasts the server
            return JSONResponse({"error": "The panel was closed."}, 503)
        return answer if isinstance(answer, Response) else JSONResponse(plain(answer or {}))

    return Route(f"/api/{name}", endpoint, methods=[method])


def _file(address: str, path: Path) -> Route:
    return Route(address, lambda _: FileResponse(path, media_type=_MEDIA_TYPES[path.suffix]))


def _capture(session: PanelSession, seconds: float, kind: str) -> Response:
    if not 0 < seconds <= MAX_CAPTURE_S:
        raise InputError(f"The panel saves up to {MAX_CAPTURE_S:g} s. For more, quit it and use `coanda capture`.")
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

    def load(body: bytes, name: str = "The file") -> Loaded:
        return session.load_file(decode_text(body, name[:200]), name[:200])

    def step(initial: _From, to: float, seconds: float, runs: float | None = None) -> MeanStep:
        return session.step_test(StepRequest(initial, to, seconds, runs))

    def play(
        shape: Literal["sine", "triangle", "pulse"],
        frequency: float,
        amplitude: float,
        centre: float | None = None,
        duty: float | None = None,
        learn: bool = False,
        trigger: str = "",
        delay: float | None = None,
    ) -> None:
        options: dict[str, Any] = {shape: frequency, "amplitude": amplitude, "offset": centre, "duty": duty}
        options |= {"learn": LEARNING_PASSES * learn, "trigger": trigger or None, "delay": delay or 0.0}
        session.play(PlayRequest(PlayOptions(**options, forever=True)))

    def capture(seconds: float, format: Literal["csv", "npz", "mat"]) -> Response:
        return _capture(session, seconds, format)

    def rig(settings: dict[str, Any] | None = None) -> Response:
        return Response(tuning.text_with(settings), media_type="application/toml")

    plotly = Path(str(resources.files("plotly") / "package_data" / "plotly.min.js"))
    routes = [
        _route("GET", "state", lambda span="": state.now(_SPANS_S.get(span, HISTORY_S))),
        _route("GET", "finding", session.findings.blocks),
        _route("GET", "tuning", lambda: tuning.describe(lambda: live.board)),
        _route("POST", "start", session.start),
        _route("POST", "stop", session.stop),
        _route("POST", "hold", session.hold),
        _route("POST", "tare", lambda: live.board.tare()),
        _route("POST", "clear", lambda: live.board.clear_flags()),
        _route("POST", "reference", session.set_reference),
        _route("POST", "flow", session.set_flow),
        _route("POST", "step", step),
        _route("POST", "loop", session.margins),
        _route("POST", "play", play),
        _route("POST", "end", session.end_waveform),
        _route("POST", "propose", tuning.propose),
        _route("POST", "discard", tuning.discard),
        _route("POST", "apply", session.load_shown),
        _route("POST", "rig", rig),
        _route("POST", "load", load, takes_a_file=True),
        _route("POST", "capture", capture),
        _file("/plotly.js", plotly),
        _file("/", _STATIC / "index.html"),
        *(_file(f"/{path.name}", path) for path in _STATIC.iterdir() if path.suffix in _MEDIA_TYPES),
    ]
    return OwnPageOnly(Starlette(routes=[Mount(f"/{token}", routes=routes)]), port, token)
