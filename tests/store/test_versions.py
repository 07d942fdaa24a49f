import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from distindex.errors import CorruptError, InputError, NotFoundError
from distindex.store.checksums import seal, unseal
from distindex.store.objects import Store
from distindex.store.versions import VersionLog


def log_of(store, format_version=1):
    return VersionLog(store, kind="test", format_version=format_version)


@given(st.dictionaries(st.text(), st.none() | st.integers() | st.text() | st.lists(st.floats(-1e300, 1e300))))
def test_a_sealed_document_is_json_and_comes_back(document):
    document = {name: value for name, value in document.items() if name != "checksum"} | {"some": 1}
    assert unseal(seal(document), "url") == document
    assert json.loads(seal(document)).keys() == {"checksum", *document}


def test_every_flipped_bit_and_every_truncation_breaks_the_seal():
    data = seal({"numbers": [1, 2.5], "text": "é"})
    flipped = [
        data[:i] + bytes([data[i] ^ 1 << bit]) + data[i + 1 :] for i in range(len(data)) for bit in range(8)
    ]
    for spoiled in [*flipped, *(data[:i] for i in range(len(data))), data + b" "]:
        with pytest.raises(CorruptError, match="the url is damaged"):
            unseal(spoiled, "the url")


def test_a_version_is_committed_once(store, caplog):
    log = log_of(store)
    assert log.latest() == 0
    assert log.commit(1, {"value": "first", "version": 9})
    assert not log.commit(1, {"value": "second"})
    assert log.commit(2, log.read(1))
    store.write("versions/notes.json", b"not a version")
    assert log.versions() == [1, 2]
    assert [(log.read(n)["version"], log.read(n)["value"]) for n in (1, 2)] == [(1, "first"), (2, "first")]
    assert not caplog.records
    with pytest.raises(NotFoundError, match="has no version 3"):
        log.read(3)


def test_racing_writers_lose_nothing_and_apply_nothing_twice(store):
    log = log_of(store)
    log.commit(1, {"items": []})

    def append(item):
        while not log.commit((latest := log.latest()) + 1, {"items": [*log.read(latest)["items"], item]}):
            pass

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(append, range(8)))
    assert log.latest() == 9
    assert sorted(log.read(9)["items"]) == list(range(8))


def test_a_manifest_in_the_wrong_place_is_refused(tmp_path):
    log = log_of(Store(tmp_path))
    log.commit(1, {})
    log.store.write(log.key(2), log.store.read(log.key(1)))
    with pytest.raises(CorruptError, match="says that it is version 1"):
        log.read(2)
    with pytest.raises(InputError, match="holds 'test', not 'index'"):
        VersionLog(log.store, kind="index", format_version=1).read(1)


def test_a_newer_format_is_refused_by_name_however_it_is_sealed(tmp_path):
    log = log_of(Store(tmp_path))
    log_of(log.store, 2).commit(1, {})
    log.store.write(log.key(2), b'{"format": 7, "digest": "of another kind"}')
    for version, found in ((1, 2), (2, 7)):
        with pytest.raises(InputError, match=f"in format {found}.* up to format 1; upgrade"):
            log.read(version)


@pytest.mark.parametrize(
    "data",
    [b"", b"[]", b"\xff\xfe\xfd", b"[" * 100_000, b'{"format":' + b"9" * 9999 + b"}"]
    + [seal({"kind": "test", "version": 1, "format": found}) for found in (None, 0, "1", True)],
    ids=range(9),
)
def test_what_is_no_manifest_is_damage(tmp_path, data):
    log = log_of(Store(tmp_path))
    log.store.write(log.key(1), data)
    with pytest.raises(CorruptError, match=r"0000000001\.json is damaged"):
        log.read(1)


def test_a_document_may_name_an_older_format(tmp_path):
    log = log_of(Store(tmp_path), 2)
    log.commit(1, {"format": 1})
    log.commit(2, {})
    assert [log.read(version)["format"] for version in (1, 2)] == [1, 2]


def test_the_latest_is_found_however_far_behind_a_reader_is(tmp_path):
    writer, *readers = (VersionLog(Store(tmp_path), kind="test", format_version=1) for _ in range(6))
    for version in range(1, 62):
        writer.commit(version, {})
        for reader, every in zip(readers, (1, 3, 9, 19, 30), strict=True):
            assert version % every or reader.latest() == version
    Store(tmp_path).delete([writer.key(version) for version in range(3, 62)])
    assert readers[0].latest() == 2
