"""Ranged reads from S3 for a fifth of the CPU, which for small ranges is most of what they cost.

For every request botocore resolves the endpoint, validates, serialises and parses. Within a bucket, reads
differ only in their key and range, so one that succeeded serves as a *model* for the next ones. Those
are still signed by the client's signer and sent through its connections, with its credentials, proxy,
certificates and timeouts. Whatever fails is asked again through s3fs, with its retries and its errors.
"""

import asyncio
import logging
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple
from urllib.parse import quote

from botocore.awsrequest import AWSRequest
from fsspec.asyn import sync

log = logging.getLogger(__name__)

_PARTIAL_CONTENT = 206
#: Statuses that a request can earn by being wrong. After others, a model is still good.
_REDIRECTED_OR_REFUSED = (301, 302, 307, 400, 401, 403, 404)
#: These describe one attempt, and not the bucket.
_OWN_HEADERS = ("range", "amz-sdk-invocation-id", "amz-sdk-request")


class _Unsigned(NamedTuple):
    """A request as botocore was about to sign it."""

    url: str
    headers: dict[str, str]
    context: dict[str, Any]
    signer: Any


class _Model(NamedTuple):
    request: _Unsigned  # whose URL lacks only a key
    connections: Any


#: Set by a task that wants to see the requests that s3fs makes for it.
_watched: ContextVar[list[_Unsigned]] = ContextVar("distindex_s3_requests")


def _note(request: Any, request_signer: Any, **_: Any) -> None:
    if (seen := _watched.get(None)) is not None:
        headers = {name: value for name, value in request.headers.items() if name.lower() not in _OWN_HEADERS}
        seen.append(_Unsigned(request.url, headers, dict(request.context), request_signer))


def _quoted(key: str) -> str:
    return quote(key, safe="/~")


class S3Ranges:
    """Reads for one s3fs filesystem. Its state is touched only on that filesystem's event loop."""

    def __init__(self, s3: Any, at_once: int):
        self._s3 = s3
        self._at_once = at_once
        self._models: dict[str, _Model | None] = {}  # by bucket; None if a model has proved wrong there

    def __call__(self, paths: Sequence[str], starts: Sequence[int], stops: Sequence[int]) -> list[Any]:
        """The bytes of each range, or the exception that stands in their place."""
        replies: list[Any] = sync(self._s3.loop, self._read_all, list(zip(paths, starts, stops, strict=True)))
        return replies

    async def _read_all(self, spans: list[tuple[str, int, int]]) -> list[Any]:
        replies: list[Any] = [None] * len(spans)
        waiting = enumerate(spans)

        async def take_turns() -> None:
            for at, span in waiting:
                try:
                    replies[at] = await self._read(*span)
                except Exception as error:
                    replies[at] = error

        await asyncio.gather(*(take_turns() for _ in range(min(len(spans), self._at_once))))
        return replies

    async def _read(self, path: str, start: int, stop: int) -> bytes:
        bucket, key, _ = self._s3.split_path(path)
        if bucket not in self._models:
            return await self._read_and_learn(path, start, stop)
        status = None
        if model := self._models[bucket]:
            try:
                status, body = await _read_like(model, key, start, stop)
            except Exception as error:
                log.debug("reading %s again through s3fs, after %s", path, type(error).__name__)
                self._models.pop(bucket, None)  # its client may have been closed
            if status == _PARTIAL_CONTENT:
                return body
        data: bytes = await self._s3._cat_file(path, start=start, end=stop)
        if status in _REDIRECTED_OR_REFUSED:  # where s3fs was not
            self._models[bucket] = None
        return data

    async def _read_and_learn(self, path: str, start: int, stop: int) -> bytes:
        bucket, key, _ = self._s3.split_path(path)
        await self._s3.set_session()
        client = await self._s3.get_s3(bucket)
        client.meta.events.register_first("before-sign.s3.GetObject", _note, unique_id=__name__)
        seen: list[_Unsigned] = []
        watching = _watched.set(seen)
        try:
            data: bytes = await self._s3._cat_file(path, start=start, end=stop)
        finally:
            _watched.reset(watching)
        connections = getattr(getattr(client, "_endpoint", None), "http_session", None)
        if seen and connections and seen[-1].url.endswith(f"/{_quoted(key)}"):  # the last, after any redirect
            request = seen[-1]._replace(url=seen[-1].url.removesuffix(_quoted(key)))
            self._models.setdefault(bucket, _Model(request, connections))
        return data


async def _read_like(model: _Model, key: str, start: int, stop: int) -> tuple[int, bytes]:
    """The status and the body of the reply."""
    url, headers, context, signer = model.request
    request = AWSRequest("GET", url + _quoted(key), headers | {"Range": f"bytes={start}-{stop - 1}"})
    request.context = dict(context)
    await signer.sign("GetObject", request)
    reply = await model.connections.send(request.prepare())
    return reply.status_code, await reply.content
