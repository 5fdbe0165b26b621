"""aiohttp's server, made to answer in S3's XML even when it cannot parse the request."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from aiohttp import web
from aiohttp.http_exceptions import LineTooLong

from rackmsr_gateway.s3.protocol import documents
from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_proto.rpc.channels import new_request_id, request_id

# Each entry of an object's metadata is one.
HEADERS = 256


class Connections(web.Server):
    def __init__(
        self, handler: Callable[[web.BaseRequest], Awaitable[web.StreamResponse]], **options: Any
    ) -> None:
        super().__init__(handler)
        self._options = options

    def __call__(self) -> web.RequestHandler:
        return _Connection(self, loop=asyncio.get_running_loop(), max_headers=HEADERS, **self._options)


class _Connection(web.RequestHandler):
    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        request_id.set(new_request_id())
        super().handle_error(request, status, exc, message)
        # aiohttp's own message quotes the request, credentials and all.
        if isinstance(exc, LineTooLong) or "Too many headers" in (message or ""):
            limit = f"{HEADERS} headers, and {self.max_field_size:,} bytes in a line"
            error = S3Error("RequestHeaderSectionTooLarge", f"a request may have {limit}")
        elif status == 400:
            error = S3Error("BadRequest", "the request is not well-formed HTTP")
        else:
            error = internal_error()
        headers = {"Content-Type": "application/xml", **common_headers()}
        response = web.Response(status=error.status, headers=headers, body=error_document(error))
        response.force_close()
        return response


def common_headers() -> dict[str, str]:
    return {"Server": "rackmsr", "x-amz-request-id": request_id.get()}


def error_document(error: S3Error) -> bytes:
    return documents.render(
        "Error", {"Code": error.code, "Message": str(error), "RequestId": request_id.get()}
    )


def internal_error() -> S3Error:
    return S3Error("InternalError", "the gateway failed. Its log has the cause, under this request's id")
