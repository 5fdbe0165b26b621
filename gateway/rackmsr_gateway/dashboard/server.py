"""Serves the page at / and Prometheus' text at /metrics."""

import logging
import time
from functools import cached_property
from typing import TYPE_CHECKING

from aiohttp import web

from rackmsr import Client, RackmsrError
from rackmsr.reports import Traffic
from rackmsr_gateway.dashboard.access import Gate
from rackmsr_gateway.metrics import Metrics
from rackmsr_gateway.workers import Busy, Workers
from rackmsr_proto.rpc.channels import new_request_id, request_id

if TYPE_CHECKING:
    from rackmsr_gateway.dashboard.page import Page

log = logging.getLogger(__name__)

_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "Server": "rackmsr",
    "X-Content-Type-Options": "nosniff",
}
_SIGN_IN = "Open the address that `rackmsr up` printed, or give the client token as the password.\n"


class Dashboard:
    def __init__(self, store: Client, token: str, workers: Workers, metrics: Metrics) -> None:
        self._store = store
        self._gate = Gate(token)
        self._workers = workers
        self._metrics = metrics

    async def handle(self, request: web.BaseRequest) -> web.Response:
        request_id.set(new_request_id())
        gate = self._gate
        if gate.admits(request.query, request.headers.get("Authorization", ""), request.cookies):
            response = await self._answer(request)
            if "token" in request.query:
                response.set_cookie(
                    gate.cookie_name, gate.cookie_value, httponly=True, samesite="Lax", secure=request.secure
                )
        else:
            response = web.Response(
                status=401, text=_SIGN_IN, headers={"WWW-Authenticate": 'Basic realm="rackmsr"'}
            )
        response.headers.update(_HEADERS)
        return response

    async def _answer(self, request: web.BaseRequest) -> web.Response:
        if request.method not in ("GET", "HEAD"):
            return web.Response(
                status=405, text="The dashboard is read-only.\n", headers={"Allow": "GET, HEAD"}
            )
        view = {"/": self._overview, "/metrics": self._scrape}.get(request.path)
        if view is None:
            return web.Response(status=404, text="There are two pages here: / and /metrics.\n")
        try:
            with self._workers.admit():
                return await self._workers.run(view)
        except Busy as error:
            return web.Response(status=503, text=f"{error}\n")

    @cached_property
    def _page(self) -> "Page":
        # Jinja is loaded when someone first looks, which keeps it out of the cluster's start.
        from rackmsr_gateway.dashboard.page import Page

        return Page()

    def _overview(self) -> web.Response:
        try:
            status = self._store.status(cached=True)
            is_silent = any(each.kind == "catalog-silent" for each in status.conditions)
            traffic = Traffic([], []) if is_silent else self._store.traffic()
            code, text = 200, self._page.render(status, traffic, time.time_ns())
        except RackmsrError as error:
            code, text = 503, self._page.render_problem(str(error), time.time_ns())
        headers = {"Content-Security-Policy": self._page.policy}
        return web.Response(status=code, text=text, content_type="text/html", headers=headers)

    def _scrape(self) -> web.Response:
        """Succeeds without a coordinator too, so that an alert can tell the two outages apart."""
        try:
            cluster = self._store.metrics()
            self._metrics.coordinator_up.set(1)
        except RackmsrError as error:
            log.warning("no metrics from the coordinator: %s", error)
            cluster = ""
            self._metrics.coordinator_up.set(0)
        return web.Response(
            body=(self._metrics.text() + cluster).encode(),
            headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"},
        )
