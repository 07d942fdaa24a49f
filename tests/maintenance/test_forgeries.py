"""Manifests and objects whose checksums match, and whose content is wrong."""

import shutil
from functools import reduce
from operator import getitem

import numpy as np
import pyarrow as pa
import pytest

import distindex
from distindex.errors import CorruptError, InputError
from distindex.index.format.arrays import HEADER
from distindex.index.format.bundles import rows_bytes
from distindex.index.format.manifest import NEWEST_FORMAT
from distindex.search.bases import Basis
from distindex.search.codes import tiles as codes
from distindex.search.dstree import Synopses, Tree
from distindex.store.checksums import checksum
from tests import naive
from tests.maintenance.faults import as_format_1, forge_head, forge_manifest, forge_object

SERIES = naive.walks(300, 80)
BUNDLE, SHARD = ("bundles", 0), ("bundles", 0, "shards", 0)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("originals"), pa.table({"id": range(300), "values": list(SERIES)})
    options = {"leaf_size": 20, "transform": "pca", "engine": "local"}
    distindex.build(table, folder / "series", **options).verify()
    distindex.build(table[:10], folder / "windows", window=70, **options).verify()
    return folder


@pytest.fixture
def uri(originals, tmp_path):
    return shutil.copytree(originals / "series", tmp_path / "series")


@pytest.fixture
def windows(originals, tmp_path):
    return shutil.copytree(originals / "windows", tmp_path / "windows")


def opened(uri):
    return distindex.open(uri, engine="local")


def setting(*path_and_value):
    """An edit of nested containers. A value that is a function is applied to the old one."""
    *path, last, value = path_and_value

    def change(root):
        holder = reduce(getitem, path, root)
        holder[last] = value(holder[last]) if callable(value) else value

    return change


ABSURD = [
    (*BUNDLE, "name", "../../elsewhere"),
    (*BUNDLE, "name", "/etc"),
    (*BUNDLE, "name", lambda name: f"{name}/../{name}"),
    (*BUNDLE, "objects", "../../secret.npy", [1, "0" * 16]),
    ("condemned", ["../../lake"]),
    *((*BUNDLE, "objects", name, 0, 10**11) for name in ("codes-0.npy", "head-0.npz", "series-0.npy")),
    *((*BUNDLE, "objects", "rows.arrow", 0, size) for size in (10**18, -1, 1.5)),
    (*BUNDLE, "objects", lambda objects: dict(list(objects.items())[1:])),
    *((*BUNDLE, "dtype", dtype) for dtype in ("O", "<f4", "(1000000,)f8")),
    (*BUNDLE, "series", 10**15),
    (*BUNDLE, "inputs", []),
    (*BUNDLE, "extremes", []),
    (*BUNDLE, "statistics", {"no such column": [0, 1]}),
    (*SHARD, "count", 10**15),
    (*SHARD, "transform", "wavelet"),
    (*SHARD, "span", [0, 5]),
    (*SHARD, "top", 0, 1, 0, 200),
    (*SHARD, "top", 0, 2, 0, None),
    *(("settings", "length", length) for length in (10**12, 81, 0)),
    ("settings", "stride", 1),
    ("settings", "layout", "schema", "AAAA"),
    ("bundles", lambda bundles: bundles * 2),
    ("bundles", []),
    ("expired_below", 10**12),
    ("created", "yesterday"),
    ("source", "location", 7),
]


def spelled(edit):
    return " ".join("..." if callable(part) else str(part) for part in edit)


@pytest.mark.parametrize("edit", [*ABSURD, (*SHARD, "top", 0, 2, lambda ranges: ranges[:-1])], ids=spelled)
def test_an_absurd_manifest_of_format_1_is_refused(uri, edit):
    as_format_1(uri)
    forge_manifest(uri, setting(*edit))
    with pytest.raises(CorruptError, match=r"0000000001\.json is damaged"):
        opened(uri)


@pytest.mark.parametrize("edit", ABSURD, ids=spelled)
def test_an_absurd_version_of_format_2_is_refused_before_it_is_used(uri, edit):
    forge_manifest(uri, setting(*edit))
    with pytest.raises(CorruptError, match=r"(0000000001\.json|contents\.json|bundles\.arrow) is damaged"):
        opened(uri).knn(SERIES[0])


def test_no_writer_commits_over_a_newer_format(uri):
    index = opened(uri)
    index.restore(1)
    forge_manifest(uri, setting("format", NEWEST_FORMAT + 1))
    for use in (
        lambda: opened(uri),
        lambda: index.restore(1),
        lambda: distindex.build(SERIES, uri, mode="overwrite", engine="local"),
        index.refresh,
        index.vacuum,
    ):
        with pytest.raises(InputError, match=f"in format {NEWEST_FORMAT + 1}.*upgrade"):
            use()


@pytest.mark.parametrize(
    "edit",
    [
        *(("left", 0, child) for child in (0, 2, 10**9, -1)),
        ("left", -1, 1),
        ("start", 1, -5),
        *(("stop", node, 10**6) for node in (0, -1)),
        *(("feature", 0, feature) for feature in (-1, 10**6)),
        ("first", 1, 10**6),
        ("first", -1, 10**6),
        ("segment", 0, 255),
        ("order", 0, 10**6),
        ("order", 0, -1),
        ("ends", 1, 8),
        ("ends", -1, 10**6),
        ("ends", np.array([0, 16])),
        ("ranges", (0, 0), np.nan),
        ("unit", np.array(0.0)),
        ("rotation", lambda rotation: np.tile(rotation, 2)),
        ("left", lambda left: left.astype(np.int32)),
        ("left", np.array([None])),
        *(
            (name, lambda array: array[:-1])
            for name in (
                *Tree._fields[:-1],
                *Synopses._fields,
                *Basis._fields[:3],
                "ends",
                "boxes",
                "checksums",
            )
        ),
    ],
    ids=spelled,
)
def test_an_inconsistent_head_is_refused_before_a_kernel_sees_it(uri, edit):
    forge_head(uri, setting(*edit))
    with pytest.raises(CorruptError, match=r"head-0\.npz is damaged"):
        opened(uri).knn(SERIES[0])


@pytest.mark.parametrize(
    "forge",
    [
        lambda uri: forge_head(uri, lambda arrays: arrays.pop("cut")),
        lambda uri: forge_head(uri, lambda arrays: None, np.savez_compressed),
        lambda uri: forge_object(uri, "head-0.npz", lambda data: b"not an archive"),
        lambda uri: forge_object(uri, "rows.arrow", lambda data: b"not a table"),
        lambda uri: forge_object(uri, "rows.arrow", lambda d: rows_bytes(pa.ipc.open_file(d).read_all()[:9])),
    ],
    ids=["missing array", "compressed", "no archive", "no table", "too few rows"],
)
def test_an_object_of_the_wrong_form_is_refused(uri, forge):
    forge(uri)
    with pytest.raises(CorruptError, match=r"(head-0\.npz|rows\.arrow) is damaged"):
        opened(uri).knn(SERIES[0], where="id < 5 or id > 200")


@pytest.mark.parametrize(
    ("edit", "what"),
    [
        *((("ranges", (-1, end), lambda x, end=end: x + (-1) ** end * 1e-9), "tree") for end in range(4)),
        (("ranges", (0, 3), lambda most: most - 1e-9), "tree"),
        (("boxes", (0, 3, 0, 2), lambda least: least + 1e-3), "boxes"),
        (("boxes", (0, 16, 1, 4), lambda most: most * 0.9), "boxes"),
        (("center", 0, lambda center: center + 0.5), "codes"),
        (("rotation", lambda rotation: rotation * np.float32(1 + 1e-5)), "rotation"),
        (("unit", lambda unit: unit * 2), "codes"),
    ],
)
def test_verify_finds_a_head_whose_bounds_do_not_hold(uri, edit, what):
    forge_head(uri, setting(*edit))
    with pytest.raises(CorruptError, match=rf"the bounds of the {what} of \S*head-0\.npz do not hold"):
        opened(uri).verify()


@pytest.mark.parametrize("stage", [0, -2])
@pytest.mark.parametrize("field", ["SCALE", "SQUARE", "REST", "ERROR", "CODES"])
@pytest.mark.parametrize("kind", ["uri", "windows"])
def test_verify_finds_one_series_whose_code_is_wrong(request, kind, field, stage):
    uri = request.getfixturevalue(kind)
    (folder,) = (head.parent for head in uri.glob("shards/*/head-0.npz"))
    ends, count = np.load(folder / "head-0.npz")["ends"], len(opened(uri))
    data = np.fromfile(folder / "codes-0.npy", np.uint8)
    at = codes.stage_offsets(ends, count, HEADER)[stage] + getattr(codes, field) + 4 * 37
    if field == "CODES":
        data[at] ^= 64
    else:
        word = data[at : at + 4].view(np.float32)
        word[0] = word[0] + 0.01 if field == "REST" else word[0] * 0.1
    pages = np.split(data, codes.page_edges(ends, count, HEADER))[1:-1]
    forge_object(uri, "codes-0.npy", lambda _: data)
    forge_head(uri, setting("checksums", np.array([checksum(page) for page in pages], np.uint64)))
    with pytest.raises(CorruptError, match="the bounds of the codes"):
        opened(uri).verify()


@pytest.mark.parametrize(
    ("edit", "complaint"),
    [
        ((*SHARD, "top", 2, 2, 1, lambda most: most - 1e-6), "bounds of the summary"),
        ((*BUNDLE, "statistics", "id", 1, 298), "bounds of the column 'id'"),
        ((*BUNDLE, "extremes", 1, lambda most: most - 1e-6), "beyond the stated extremes"),
        (("settings", "normalize", False), "bounds of the tree"),
    ],
)
def test_verify_finds_a_manifest_whose_bounds_do_not_hold(uri, edit, complaint):
    forge_manifest(uri, setting(*edit))
    with pytest.raises(CorruptError, match=complaint):
        opened(uri).verify()


def test_verify_finds_a_window_that_is_missing(windows):
    forge_object(windows, "starts-0.npy", lambda data: data[:-4] + data[-8:-4])
    with pytest.raises(CorruptError, match="windows are not the signal's"):
        opened(windows).verify()


@pytest.mark.parametrize("seed", range(24))
def test_verify_passes_whatever_a_build_writes(tmp_path, seed):
    rng, length = np.random.default_rng(seed), [1, 2, 17, 64, 100, 300][seed // 4]
    series = naive.random_collection(rng, int(rng.choice([1, 3, 70, 300])), length)
    options = {"normalize": bool(seed % 2), "transform": ["pca", "dft", "haar"][seed % 3], "leaf_size": 8}
    if seed % 5 == 0:
        options |= {"window": max(1, length // 2), "stride": 1 + seed % 7}
    distindex.build(series, tmp_path, engine="local", **options)
    assert opened(tmp_path).verify().bytes == opened(tmp_path).info()["bytes"]
