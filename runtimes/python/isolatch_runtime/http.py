"""Has `urllib.request` ask the host, which holds the grants and speaks TLS."""

import io
from types import ModuleType
from typing import TYPE_CHECKING, Any

from wit_world.imports import host

from . import handles
from .errors import CallError

if TYPE_CHECKING:
    from urllib.request import Request


def adapt(request_module: ModuleType) -> None:
    handler = request_module.HTTPHandler
    handler.http_open = handler.https_open = _open
    handler.https_request = handler.http_request


def _open(handler: object, request: Request) -> Any:
    # At build time these would only make every script larger.
    from http.client import HTTPMessage, responses
    from urllib.error import URLError
    from urllib.response import addinfourl

    sent = [(name, str(value)) for name, value in request.header_items()]
    arguments = (request.get_method(), request.full_url, sent, _whole(request.data))
    try:
        with host.node() as node:
            status, received, body = handles.call_blocking(node, "fetch", *arguments)
    except CallError as error:
        raise URLError(error) from None
    headers = HTTPMessage()
    for name, value in received:
        headers[name] = value
    response: Any = addinfourl(io.BytesIO(body), headers, request.full_url, status)
    response.msg = response.reason = responses.get(status, "")
    response.getheader, response.getheaders = headers.get, headers.items
    return response


def _whole(body: Any) -> bytes:
    if isinstance(body, (bytes, bytearray, memoryview)):
        return bytes(body)
    return b"".join(body or ())
