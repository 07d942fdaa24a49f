"""An HTTP proxy that stands before a test's own S3 server and spoils chosen requests.

It also lets conditional writes through one at a time, because moto's are not atomic as those of S3 are,
and refuses a body that does not match its Content-MD5, which S3 does and moto does not.
"""

import base64
import hashlib
import http.client
import re
import threading
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

STATUS = {
    "ConditionalRequestConflict": 409,
    "InternalError": 500,
    "SlowDown": 503,
    "AccessDenied": 403,
    "NotImplemented": 501,
    "BadDigest": 400,
    "XMinioStorageFull": 507,
}


@dataclass
class Fault:
    """`what` befalls the next `times` requests whose "METHOD path" matches.

    A conditional write's is "PUT path if-absent". `what` is an S3 error code, or:

    "lost reply": the server acts, and the connection closes with no answer.
    "late error": the server acts, and the answer is a 500.
    "cut body": the connection closes halfway through the body.
    "short body": half of the body comes, as if it were all.
    "unconditional": the If-None-Match header does not reach the server.
    """

    request: str
    what: str
    times: float = 1
    struck: int = 0


def _digest(body):
    return base64.b64encode(hashlib.md5(body).digest()).decode()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def _answer(self, status, headers, body):
        self.send_response_only(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else body)

    def _refuse(self, code):
        # Real servers quote the request in their errors, credentials and all.
        quoted = f"{self.headers['Authorization']} {self.headers['X-Amz-Security-Token']}"
        body = f"<Error><Code>{code}</Code><Message>{code} for {quoted}</Message></Error>".encode()
        self._answer(STATUS[code], {"content-length": len(body)}, body)

    def _relay(self):
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        condition = " if-absent" if "If-None-Match" in self.headers else ""
        if refusal := self.server.gate(self):
            status, code, headers = refusal
            body = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
            return self._answer(status, headers | {"content-length": len(body)}, body)
        what = self.server.fault_for(f"{self.command} {self.path}{condition}")
        if "Content-MD5" in self.headers and self.headers["Content-MD5"] != _digest(sent):
            what = what or "BadDigest"
        if what in STATUS:
            return self._refuse(what)
        dropped = {"expect", "if-none-match" if what == "unconditional" else ""}
        headers = {name: value for name, value in self.headers.items() if name.lower() not in dropped}
        upstream = http.client.HTTPConnection(self.server.upstream)
        with self.server.conditional_lock if "If-None-Match" in self.headers else nullcontext():
            upstream.request(self.command, self.path, sent, headers)
            reply = upstream.getresponse()
        body, headers = reply.read(), {name.lower(): value for name, value in reply.getheaders()}
        upstream.close()
        for name in ("connection", "transfer-encoding", "x-amz-checksum-crc32"):
            headers.pop(name, None)
        self.close_connection = what in ("lost reply", "cut body")
        if what == "late error":
            return self._refuse("InternalError")
        if what == "lost reply":
            return None
        part = body[: len(body) // 2] if what in ("cut body", "short body") else body
        if self.command != "HEAD":
            headers["content-length"] = len(part if what == "short body" else body)
        return self._answer(reply.status, headers, part)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = _relay


class Proxy(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, endpoint):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream, self.faults, self.requests = urlsplit(endpoint).netloc, [], []
        self._lock, self.conditional_lock = threading.Lock(), threading.Lock()

    def gate(self, request):
        """A test may replace this, to turn requests down with a status, a code and headers."""

    def options(self, retries=2, **more):
        """Storage options that lead through the proxy."""
        config = {"retries": {"max_attempts": retries, "mode": "legacy"}}
        return {"endpoint_url": f"http://127.0.0.1:{self.server_port}", "config_kwargs": config, **more}

    def spoil(self, request, what, times=1):
        self.faults.append(Fault(request, what, times))
        return self.faults[-1]

    def fault_for(self, request):
        with self._lock:
            self.requests.append(request)
            for fault in self.faults:
                if fault.struck < fault.times and re.search(fault.request, request):
                    fault.struck += 1
                    return fault.what
        return None


@contextmanager
def serve_proxy(endpoint):
    with Proxy(endpoint) as proxy:
        threading.Thread(target=proxy.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
