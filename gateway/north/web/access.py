"""What every request passes first: the Host and origin checks, and the sign-in."""

import base64
import ipaddress
import logging
import socket
from http import HTTPStatus

from aiohttp import hdrs, web
from aiohttp.typedefs import Handler

from gateway.core.health import NorthHealth
from gateway.mapping.site import Site
from gateway.mapping.users import User
from gateway.model.text import brief
from gateway.north.web.accounts import Passwords, Sessions
from gateway.north.web.connections import Connection
from gateway.north.web.messages import Rejected, answer, body_of
from gateway.north.web.settings import WebSettings

_USER = web.RequestKey[User | None]("user")
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)
_HEADERS = {
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Server": "oldwire",
    "X-Content-Type-Options": "nosniff",
}

log = logging.getLogger(__name__)


def user_of(request: web.Request) -> User | None:
    return request.get(_USER)


def signed_in(request: web.Request) -> User:
    if user := user_of(request):
        return user
    raise Rejected("sign in first", HTTPStatus.UNAUTHORIZED)


def engineer(request: web.Request, settings: WebSettings) -> User:
    """Every route of commissioning calls this first."""
    if not settings.commissioning:
        raise Rejected("commissioning is off: `web` in the site file lacks `commissioning: true`", HTTPStatus.FORBIDDEN)
    if (user := signed_in(request)).role != "engineer":
        raise Rejected(f"this needs an engineer, and {user.name} has the role {user.role}", HTTPStatus.FORBIDDEN)
    return user


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.setdefault("Content-Security-Policy", _POLICY)
    response.headers.update(_HEADERS)
    response.headers.setdefault(hdrs.CACHE_CONTROL, "no-store")


class AccessControl:
    def __init__(self, settings: WebSettings, site: Site, health: NorthHealth) -> None:
        self._settings = settings
        self._passwords = Passwords(site.users, health)
        self._sessions = Sessions()
        self._cookie = f"oldwire-{settings.listen.port}"  # Browsers share cookies between the ports of a host.
        own = socket.gethostname().lower()
        self._own_names = {"localhost", own, f"{own}.local", settings.listen.host.lower()}
        self._given_names = {name.lower() for name in settings.hostnames}

    def routes(self) -> list[web.RouteDef]:
        return [web.post("/api/sign-in", self._sign_in), web.post("/api/sign-out", self._sign_out)]

    @web.middleware
    async def middleware(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        assert isinstance(request.protocol, Connection)
        with request.protocol.answering():
            try:
                await self._check(request)
                return await handler(request)
            except Rejected as error:
                return _rejection(request, error)
            except web.HTTPClientError as error:
                allowed = {"Allow": error.headers[hdrs.ALLOW]} if hdrs.ALLOW in error.headers else None
                return answer({"error": f"there is no {request.method} {brief(request.path)}"}, error.status, allowed)
            except ConnectionError:
                return web.Response(status=HTTPStatus.BAD_REQUEST)  # The client has gone, and will not read this.

    async def _check(self, request: web.Request) -> None:
        route = request.match_info.route.resource
        path = route.canonical if route else request.path
        if path == "/healthz":
            return
        host = self._checked_host(request)
        if not path.startswith(("/api", "/metrics")):
            return  # The console's own files hold nothing of the site.
        _refuse_other_sites(request)
        if path in ("/api/sign-in", "/api/sign-out"):
            return
        request[_USER] = await self._identify(request)
        # On loopback, a request for one of `hostnames` has come through a proxy, from anywhere.
        if not self._settings.listen.is_loopback or host in self._given_names:
            signed_in(request)

    def _checked_host(self, request: web.Request) -> str:
        """Stops DNS rebinding. That attack needs a host name, so an IP address is always accepted."""
        host = request.headers.get(hdrs.HOST, "").lower()
        host = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0].removesuffix(".")
        if host not in self._own_names and host not in self._given_names:
            try:
                ipaddress.ip_address(host)
            except ValueError:
                reason = f"this gateway is not called {brief(host)}. If it is, add that to `hostnames` under `web`"
                raise Rejected(reason, HTTPStatus.MISDIRECTED_REQUEST) from None
        return host

    async def _identify(self, request: web.Request) -> User | None:
        if hdrs.AUTHORIZATION not in request.headers:
            return self._sessions.user_of(request.cookies.get(self._cookie, ""))
        scheme, _, encoded = request.headers[hdrs.AUTHORIZATION].partition(" ")
        try:
            name, password = base64.b64decode(encoded if scheme.lower() == "basic" else "").decode().split(":", 1)
        except ValueError:
            raise Rejected("Authorization must be HTTP Basic, in UTF-8", HTTPStatus.UNAUTHORIZED) from None
        return await self._passwords.check(name, password, request.remote or "")

    async def _sign_in(self, request: web.Request) -> web.Response:
        address = request.remote or ""
        body = await body_of(request, {"name": str, "password": str}, {})
        user = await self._passwords.check(body["name"], body["password"], address)
        log.info("%s signed in to the console from %s", user.name, address)
        self._sessions.end(request.cookies.get(self._cookie, ""))
        response = answer({"name": user.name, "role": user.role})
        secure = request.secure or request.headers.get(hdrs.ORIGIN, "").startswith("https:")
        response.set_cookie(self._cookie, self._sessions.begin(user), httponly=True, samesite="Strict", secure=secure)
        return response

    async def _sign_out(self, request: web.Request) -> web.Response:
        self._sessions.end(request.cookies.get(self._cookie, ""))
        response = answer({})
        response.del_cookie(self._cookie)
        return response


def _refuse_other_sites(request: web.Request) -> None:
    """A page on another site cannot hide its origin. To send JSON it needs a CORS preflight, which is refused."""
    origin = request.headers.get(hdrs.ORIGIN)
    foreign = origin is not None and origin.partition("://")[2].lower() != request.headers[hdrs.HOST].lower()
    if foreign or request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site"):
        raise Rejected("requests from other sites are not taken", HTTPStatus.FORBIDDEN)
    if request.method == hdrs.METH_POST and request.content_type != "application/json":
        raise Rejected("a POST needs `Content-Type: application/json`", HTTPStatus.UNSUPPORTED_MEDIA_TYPE)


def _rejection(request: web.Request, error: Rejected) -> web.Response:
    response = answer({"error": str(error)}, error.status, error.headers)
    # The console's own requests get no challenge, or the browser would show its dialog over the sign-in form.
    if error.status == HTTPStatus.UNAUTHORIZED and "X-Requested-With" not in request.headers:
        response.headers[hdrs.WWW_AUTHENTICATE] = 'Basic realm="oldwire", charset="UTF-8"'
    return response
