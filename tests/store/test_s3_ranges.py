"""Ranged reads that follow a template are the requests that s3fs would have made, and give way to it."""

from math import inf

import pytest
from aiobotocore.httpsession import AIOHTTPSession
from fsspec.asyn import sync

from distindex.errors import NotFoundError
from distindex.store.objects import Ranges, Store

DATA = bytes(range(256)) * 8
ODD_KEYS = ["plain", "a b/c+d", "é=1/%41~", "x//y/../z", "what?#"]


def read(store, key="plain"):
    return store.read_ranges([Ranges(key, [3, 700], [100, 2000])]) == [DATA[3:100], DATA[700:2000]]


def watched(store):
    """The reads that go through s3fs from now on, and all the requests that are sent."""
    through_s3fs, sent = [], []
    client = store.filesystem.s3
    client.meta.events.register("before-call.s3.GetObject", lambda **_: through_s3fs.append(1))
    connections = client._endpoint.http_session
    send = connections.send
    connections.send = lambda request: sent.append(request) or send(request)
    return through_s3fs, sent


@pytest.fixture
def recorded(proxy, s3, request):
    """A store with a filesystem of its own, which has its template."""
    options = {"key": request.node.name.partition("[")[0], "secret": s3, **getattr(request, "param", {})}
    store = Store(s3, proxy.options(**options))
    store.write("plain", DATA)
    assert read(store)
    return store


def test_only_the_first_reads_go_through_s3fs(remote):
    if remote.protocol != "s3":
        pytest.skip("other stores have no templates")
    remote.options["default_block_size"] = 6 << 20  # for a filesystem that no other test shares
    keys = ODD_KEYS[:3]
    for key in keys:
        remote.write(key, DATA)
    assert read(remote, keys[1])
    through_s3fs, sent = watched(remote)
    assert all(read(remote, key) for key in keys)
    assert (len(through_s3fs), len(sent)) == (0, 2 * len(keys))


@pytest.mark.parametrize("recorded", [{}, {"token": "t"}, {"requester_pays": True}], indirect=True)
def test_a_request_is_the_one_that_s3fs_makes(recorded):
    def essentials(request):
        headers = {
            name.lower(): value if isinstance(value, str) else value.decode()
            for name, value in request.headers.items()
        }
        signature = headers.pop("authorization").partition("Signature=")[0]
        for name in ("amz-sdk-invocation-id", "amz-sdk-request", "x-amz-date"):
            headers.pop(name, None)
        return request.method, request.url, headers, signature

    _, sent = watched(recorded)
    for key in ODD_KEYS:
        for ask in (
            lambda key=key: recorded.read_ranges([Ranges(key, [3], [9])]),
            lambda key=key: recorded.filesystem.cat_file(recorded.path(key), start=3, end=9),
        ):
            first = len(sent)
            try:
                ask()
            except (NotFoundError, FileNotFoundError):
                assert key != "plain"
            del sent[first + 1 :]
        assert essentials(sent[-2]) == essentials(sent[-1])


def test_new_credentials_are_used_at_once(recorded):
    through_s3fs, sent = watched(recorded)
    recorded.filesystem.s3._request_signer._credentials.access_key = "rotated"
    assert read(recorded)
    assert not through_s3fs
    assert ["Credential=rotated/" in request.headers["Authorization"] for request in sent] == [True, True]


@pytest.mark.parametrize("what", ["InternalError", "SlowDown", "lost reply", "cut body", "short body"])
def test_a_bad_reply_is_ridden_out_and_the_template_serves_again(proxy, recorded, what):
    proxy.spoil("GET .*/plain", what, 3)
    assert read(recorded) and read(recorded)
    through_s3fs, _ = watched(recorded)
    assert read(recorded) and not through_s3fs


def test_a_template_that_is_refused_where_s3fs_is_not_is_given_up(proxy, recorded):
    proxy.spoil("GET .*/plain", "AccessDenied")
    assert recorded.read_ranges([Ranges("plain", [0], [5])]) == [DATA[:5]]
    through_s3fs, sent = watched(recorded)
    assert read(recorded) and read(recorded)
    assert len(through_s3fs) == len(sent) == 4


def test_a_refusal_of_both_is_the_usual_error_and_spares_the_template(proxy, recorded):
    with pytest.raises(NotFoundError, match="absent does not exist"):
        read(recorded, "absent")
    proxy.spoil("GET .*/denied", "AccessDenied", inf)
    with pytest.raises(OSError, match=r"cannot read .*denied"):
        read(recorded, "denied")
    through_s3fs, _ = watched(recorded)
    assert read(recorded) and not through_s3fs


def test_a_client_that_was_closed_is_replaced(recorded):
    filesystem = recorded.filesystem
    sync(filesystem.loop, filesystem.s3.close)
    assert read(recorded) and read(recorded)
    through_s3fs, _ = watched(recorded)
    assert read(recorded) and not through_s3fs


def test_a_session_class_of_the_users_own_sends_every_read(s3):
    methods = []

    class Own(AIOHTTPSession):
        async def send(self, request):
            methods.append(request.method)
            return await super().send(request)

    store = Store(s3, {"config_kwargs": {"http_session_cls": Own}})
    store.write("plain", DATA)
    assert read(store) and read(store)
    assert methods.count("GET") == 4
