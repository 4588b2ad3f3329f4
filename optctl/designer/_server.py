"""The designer's HTTP server: one page, and calls of a session, for this machine's user alone."""

import base64
import hashlib
import json
import secrets
import sys
import traceback
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from typing import Any
from urllib.parse import parse_qs, quote, urlsplit

from optctl._core.errors import InputError, OptctlError
from optctl.report import chart_script, page_style

from ._session import Session
from ._worker import Replaced

MAX_BODY = 48 * 2**20  # an upload of 32 MB, as Base64
_SCRIPTS = ("fields.js", "results.js", "start.js", "app.js")
_POLICY = (
    "default-src 'none'; script-src 'sha256-{}'; style-src 'unsafe-inline'; img-src data:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)


class Server(ThreadingHTTPServer):
    """Serves a session on loopback. `address` has the token that every request needs.

    Args:
        session: What the page shows. It is closed with the server.
        port: 0 for any that is free.
    """

    allow_reuse_address = sys.platform != "win32"  # there it would let two servers share a port

    def __init__(self, session: Session, port: int = 0) -> None:
        self.session, self.token = session, secrets.token_urlsafe(24)
        self.page, self.policy = _page()
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except OSError as error:
            remedy = "choose another, or leave --port out"
            raise InputError(f"cannot listen on port {port}: {error.strerror}; {remedy}") from None
        self.hosts = [f"{name}:{self.server_port}" for name in ("127.0.0.1", "localhost")]
        self.address = f"http://{self.hosts[0]}/?token={self.token}"

    def server_close(self) -> None:
        self.session.close()
        super().server_close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # a page may close at any time
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: Server
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    timeout = 300

    def do_GET(self) -> None:
        address = urlsplit(self.path)
        if not self._is_allowed(parse_qs(address.query).get("token", [""])[0]):
            return
        if address.path != "/":
            return self._refuse(HTTPStatus.NOT_FOUND, "The designer has only one page.")
        self._send(HTTPStatus.OK, "text/html; charset=utf-8", self.server.page)

    def do_POST(self) -> None:
        if not self._is_allowed(self.headers.get("X-Token", "")):
            return
        name, length = self.path.removeprefix("/"), self.headers.get("Content-Length", "")
        if name not in Session.CALLS:
            return self._refuse(HTTPStatus.NOT_FOUND, "The designer has no such call.")
        if not (length.isdecimal() and len(length) < 12 and int(length) <= MAX_BODY):
            return self._refuse(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "The limit is 32 MB.")
        try:
            arguments = json.loads(self.rfile.read(int(length)))
            if "content" in arguments:
                arguments["content"] = base64.b64decode(arguments["content"])
            answer = getattr(self.server.session, name)(**arguments)
        except Replaced:
            answer = {}
        except OptctlError as error:
            return self._refuse(HTTPStatus.UNPROCESSABLE_ENTITY, str(error))
        except Exception as error:
            traceback.print_exc()
            return self._refuse(HTTPStatus.BAD_REQUEST, f"the request failed: {error!r:.200}")
        if isinstance(answer, tuple):
            name = quote(answer[0])
            return self._send(HTTPStatus.OK, "application/octet-stream", answer[1], Name=name)
        self._send(HTTPStatus.OK, "application/json", _json(answer))

    def log_message(self, format: str, *args: Any) -> None:
        """Keep quiet: a request's line holds the token."""

    def _is_allowed(self, token: str) -> bool:
        """Refuse other sites' pages, also those whose name was pointed at this machine."""
        host = self.headers.get("Host")
        if host not in self.server.hosts:
            reason = "This is not the designer's host name."
        elif self.headers.get("Origin", f"http://{host}") != f"http://{host}":
            reason = "Only the designer's own page may call it."
        elif not secrets.compare_digest(token.encode(), self.server.token.encode()):
            reason = "The token is missing or old. Open the address that optctl designer printed."
        else:
            return True
        self._refuse(HTTPStatus.FORBIDDEN, reason)
        return False

    def _refuse(self, status: HTTPStatus, reason: str) -> None:
        content = reason.encode(errors="replace")
        self._send(status, "text/plain; charset=utf-8", content, Connection="close")

    def _send(self, status: HTTPStatus, kind: str, content: bytes, **more: str) -> None:
        self.send_response(status)
        headers = {
            "Content-Type": kind,
            "Content-Length": str(len(content)),
            "Content-Security-Policy": self.server.policy,
            "Cache-Control": "no-store",
            "Referrer-Policy": "same-origin",
            "X-Content-Type-Options": "nosniff",
        }
        for name, value in (headers | more).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)


def _json(value: Any) -> bytes:
    """Return JSON that a browser can read. A design file may hold dates and infinities."""
    try:
        return json.dumps(value, allow_nan=False, default=str).encode()
    except ValueError:
        return _json(json.loads(json.dumps(value, default=str), parse_constant=str))


def _page() -> tuple[bytes, str]:
    """Return the page with all that it needs inside, and a policy that lets only that run."""

    def read(name: str) -> str:
        return files(__package__).joinpath("page", name).read_text("utf-8")

    script = "\n".join([chart_script(), *map(read, _SCRIPTS)])
    head, body = read("index.html").split("</head>")
    style = f"<style>{page_style()}{read('designer.css')}</style>"
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    body = body.replace("</body>", f"<script>{script}</script>\n</body>")
    return f"{head}{style}</head>{body}".encode(), _POLICY.format(digest)
