"""Ranged reads from S3 that skip most of botocore's work, which is most of what a small read costs.

For every request botocore resolves the endpoint, validates, serialises and parses. Reads from one bucket
differ only in their key and range, so the first goes through s3fs and is recorded as a template for the
rest. Those are signed by the client's own signer and sent through its own HTTP session, and so have its
credentials, proxy, certificates and timeouts. A read that fails is repeated through s3fs, which retries
it and raises the usual errors.

The template comes from two public hooks: botocore's ``before-sign`` event and aiobotocore's
``http_session_cls`` option.
"""

import asyncio
import logging
from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import quote

from aiobotocore.httpsession import AIOHTTPSession
from botocore.awsrequest import AWSRequest
from fsspec.asyn import sync

log = logging.getLogger(__name__)

_PARTIAL_CONTENT = 206
#: Statuses that a wrong template can cause. After any other, the template is still good.
_REDIRECTED_OR_REFUSED = (301, 302, 307, 400, 401, 403, 404)
#: These describe one attempt, and not the bucket.
_PER_REQUEST_HEADERS = ("range", "amz-sdk-invocation-id", "amz-sdk-request")


@dataclass
class _RequestTemplate:
    """A GET as botocore was about to sign it, and what signed and sent it."""

    url: str = ""  # without the key, once it is recorded
    headers: dict[str, str] = field(default_factory=dict)
    context: dict[str, Any] = field(default_factory=dict)
    signer: Any = None
    session: Any = None

    async def read(self, key: str, start: int, stop: int) -> tuple[int, bytes]:
        """Request a range of another object, and return the reply's status and body."""
        headers = self.headers | {"Range": f"bytes={start}-{stop - 1}"}
        request = AWSRequest("GET", self.url + _quoted(key), headers)
        request.context = dict(self.context)
        await self.signer.sign("GetObject", request)
        reply = await self.session.send(request.prepare())
        return reply.status_code, await reply.content


#: The template that the current task's requests fill in. After a redirect, the last request counts.
_recording: ContextVar[_RequestTemplate] = ContextVar("distindex_s3_template")


def _record_request(request: Any, request_signer: Any, **_: Any) -> None:
    if template := _recording.get(None):
        template.url = request.url
        template.headers = {
            name: value for name, value in request.headers.items() if name.lower() not in _PER_REQUEST_HEADERS
        }
        template.context = dict(request.context)
        template.signer = request_signer


class RecordingSession(AIOHTTPSession):
    """aiobotocore's usual HTTP session, which also enters itself in a template that is being recorded."""

    async def send(self, request: Any) -> Any:
        if template := _recording.get(None):
            template.session = self
        return await super().send(request)


def _quoted(key: str) -> str:
    return quote(key, safe="/~")


class S3RangeReader:
    """Reads ranges for an s3fs filesystem whose ``http_session_cls`` is `RecordingSession`.

    With another session class, every read goes through s3fs. The reader's state is touched only on the
    filesystem's event loop.
    """

    def __init__(self, s3: Any, concurrency: int):
        self._s3 = s3
        self._concurrency = concurrency
        self._templates: dict[str, _RequestTemplate | None] = {}  # by bucket; None if one proved wrong there

    def __call__(self, paths: Sequence[str], starts: Sequence[int], stops: Sequence[int]) -> list[Any]:
        """Return the bytes of each range, or the exception that reading it raised."""
        replies: list[Any] = sync(self._s3.loop, self._read_all, list(zip(paths, starts, stops, strict=True)))
        return replies

    async def _read_all(self, spans: list[tuple[str, int, int]]) -> list[Any]:
        replies: list[Any] = [None] * len(spans)
        waiting = enumerate(spans)

        async def read_waiting() -> None:
            for at, span in waiting:
                try:
                    replies[at] = await self._read(*span)
                except Exception as error:
                    replies[at] = error

        await asyncio.gather(*(read_waiting() for _ in range(min(len(spans), self._concurrency))))
        return replies

    async def _read(self, path: str, start: int, stop: int) -> bytes:
        bucket, key, _ = self._s3.split_path(path)
        if bucket not in self._templates:
            return await self._read_and_record(path, start, stop)
        status = None
        if template := self._templates[bucket]:
            try:
                status, body = await template.read(key, start, stop)
            except Exception as error:
                log.debug("reading %s again through s3fs, after %s", path, type(error).__name__)
                self._templates.pop(bucket, None)  # its client may have been closed
            if status == _PARTIAL_CONTENT:
                return body
        data: bytes = await self._s3._cat_file(path, start=start, end=stop)  # fsspec's name for the coroutine
        if status in _REDIRECTED_OR_REFUSED:  # yet s3fs succeeded, so the template is at fault
            self._templates[bucket] = None
        return data

    async def _read_and_record(self, path: str, start: int, stop: int) -> bytes:
        bucket, key, _ = self._s3.split_path(path)
        await self._s3.set_session()
        client = await self._s3.get_s3(bucket)
        client.meta.events.register_first("before-sign.s3.GetObject", _record_request, unique_id=__name__)
        template = _RequestTemplate()
        token = _recording.set(template)
        try:
            data: bytes = await self._s3._cat_file(path, start=start, end=stop)
        finally:
            _recording.reset(token)
        if template.session is not None and template.url.endswith(f"/{_quoted(key)}"):
            self._templates.setdefault(bucket, replace(template, url=template.url.removesuffix(_quoted(key))))
        return data
