"""The panel's routes. They serve its own page, and are not an interface for scripts."""

import asyncio
import json
import math
import shutil
import tempfile
import threading
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import FileResponse, JSONResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp

from coanda.contract.errors import CoandaError, InputError, UnavailableError
from coanda.contract.files import MAX_TEXT_BYTES, decode_text
from coanda.contract.origin import origin_path
from coanda.workflows.board.loading import load_text
from coanda.workflows.results import plain, plain_failure

from .guard import OwnPageOnly
from .live import HISTORY_S, LiveBoard
from .loop_test import LoopTest
from .step_test import StepTest
from .tuning import Tuning

MAX_CAPTURE_S = 60.0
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
            return JSONResponse(plain_failure(error), 503 if isinstance(error, UnavailableError) else 400)
        except asyncio.CancelledError:  # a design that outlasts the server
            return JSONResponse({"error": "The panel was closed."}, 503)
        return answer if isinstance(answer, Response) else JSONResponse(plain(answer or {}))

    return Route(f"/api/{name}", endpoint, methods=[method])


def _file(address: str, path: Path) -> Route:
    return Route(address, lambda _: FileResponse(path, media_type=_MEDIA_TYPES[path.suffix]))


def make_app(
    live: LiveBoard, tuning: Tuning, steps: StepTest, loop: LoopTest, closing: threading.Event, port: int, virtual: bool
) -> ASGIApp:
    def state(asked: Asked) -> dict[str, Any]:
        spans = {"short": HISTORY_S / 100, "medium": HISTORY_S / 10}
        span_s = spans.get(asked.query.get("span", ""), HISTORY_S)
        return live.snapshot(span_s) | {"virtual": virtual, "step_test": steps.progress, "loop_test": loop.progress}

    def until_closing(*_: object) -> None:
        if closing.is_set():
            raise KeyboardInterrupt  # which ends a capture early, and keeps its samples

    def load(asked: Asked) -> dict[str, Any]:
        name = asked.query.get("name", "The file")[:200]
        text = decode_text(asked.body, name)
        loaded, prepared = load_text(live.board, text, name, tuning.folder)
        if prepared:
            tuning.adopt(text, prepared)
        return {"id": loaded.parameters_id, "warnings": loaded.warnings}

    def capture(asked: Asked) -> Response:
        seconds, kind = asked.number("seconds"), asked.field("format")
        if kind not in ("csv", "npz", "mat") or not 0 < seconds <= MAX_CAPTURE_S:
            raise InputError(
                f"The panel saves up to {MAX_CAPTURE_S:g} s as csv, npz or mat. For more, use `coanda capture`."
            )
        folder = Path(tempfile.mkdtemp())
        try:
            recorded = live.board.record(path := folder / f"capture.{kind}", seconds, progress=until_closing)
        except BaseException:
            shutil.rmtree(folder)
            raise
        headers = {"X-Lost-Samples": str(recorded.lost), "X-Origin": origin_path(path).read_text().strip()}
        return FileResponse(path, headers=headers, filename=path.name, background=BackgroundTask(shutil.rmtree, folder))

    plotly = Path(str(resources.files("plotly") / "package_data" / "plotly.min.js"))
    routes = [
        _route("GET", "state", state),
        _route("GET", "tuning", lambda _: tuning.describe(lambda: live.board)),
        _route("POST", "start", lambda _: live.board.start()),
        _route("POST", "stop", lambda _: live.board.stop()),
        _route("POST", "hold", lambda _: live.board.hold()),
        _route("POST", "loop", lambda _: loop.run(live.board, tuning.prepared)),
        _route("POST", "tare", lambda _: live.board.tare()),
        _route("POST", "clear", lambda _: live.board.clear_flags()),
        _route("POST", "reference", lambda asked: live.board.set_reference(asked.number("reference"))),
        _route(
            "POST", "step", lambda asked: steps.run(live.board, *map(asked.number, ("from", "to", "seconds", "runs")))
        ),
        _route("POST", "propose", lambda asked: tuning.propose(asked.field("settings"))),
        _route("POST", "apply", lambda asked: tuning.load(live.board, asked.field("id"))),
        _route("POST", "rig", lambda _: Response(tuning.rig_text, media_type="application/toml")),
        _route("POST", "load", load),
        _route("POST", "capture", capture),
        _file("/plotly.js", plotly),
        _file("/", _STATIC / "index.html"),
        *(_file(f"/{path.name}", path) for path in _STATIC.iterdir() if path.suffix in _MEDIA_TYPES),
    ]
    return OwnPageOnly(Starlette(routes=routes), port)
