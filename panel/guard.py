"""Lets only the panel's own page reach it, since it drives an actuator."""

import secrets

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_HEADERS = {
    # Plotly styles its drawings inline. Nothing loads from elsewhere, and no other page may frame this one.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
    "frame-ancestors 'none'; form-action 'none'; base-uri 'none'",
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class OwnPageOnly:
    """Checking Host stops a site whose name was pointed at loopback, and checking Origin stops any other.

    Every user of the computer can reach loopback, so each path must also begin with the secret `token`.
    """

    def __init__(self, app: ASGIApp, port: int, token: str) -> None:
        self._app, self._token = app, token
        self._hosts = {f"{name}:{port}".removesuffix(":80") for name in ("127.0.0.1", "localhost")}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        refusal = JSONResponse({"error": "The panel answers only its own page, at the address that it printed."}, 403)
        await (self._app if self._allows(scope) else refusal)(scope, receive, send_with_headers)

    def _allows(self, scope: Scope) -> bool:
        headers = Headers(scope=scope)
        host = headers.get("host", "").lower()
        own_origin = f"http://{host}"
        # A link on another site may open the page itself, which commands nothing.
        _, token, rest = [*scope["path"].split("/", 2), "", ""][:3]
        opening = not rest and scope.get("method") == "GET"
        from_here = opening or headers.get("sec-fetch-site", "none") in ("none", "same-origin")
        knows_the_token = secrets.compare_digest(token.encode(errors="replace"), self._token.encode())
        return knows_the_token and host in self._hosts and headers.get("origin", own_origin) == own_origin and from_here
