import gzip
import json
import pickle
import subprocess
import sys
from datetime import date, datetime
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from distindex.errors import InputError, NotFoundError, SourceChangedError
from distindex.store.objects import Store
from distindex.tables import SourceFile, open_dataset, read_table
from distindex.tables.formats import FORMATS, FileFormat
from distindex.tables.formats.parquet import ParquetReader
from tests.tables.writing import block_of, put


def test_partitions_become_columns_and_markers_are_ignored(root):
    put(root, "src/day=1/site=007/a.parquet", {"x": [1, 2]})
    put(root, "src/day=20/site=a%2Fb/000000_0", {"x": [3]})
    put(root, "src/day=__HIVE_DEFAULT_PARTITION__/site=8/b.PARQUET", {"x": [4]})
    for marker in ("_SUCCESS", "_temporary/0/a.parquet", "day=1/.a.parquet.crc", "README", "notes.md"):
        put(root, f"src/{marker}", "not data")
    dataset = open_dataset(f"{root}/src/")
    assert dataset.files[0].path == "day=1/site=007/a.parquet"
    assert [(file.partition, file.rows) for file in dataset.files[:2]] == [
        ("day=1/site=007", 2),
        ("day=20/site=a%2Fb", 1),
    ]
    assert read_table(dataset.location).to_pydict() == {
        "x": [1, 2, 3, 4],
        "day": [1, 1, 20, None],
        "site": ["007", "007", "a/b", "8"],
    }
    assert read_table(f"{root}/src", columns=[" Site"]).to_pydict() == {"site": ["007", "007", "a/b", "8"]}


def test_patterns_and_lists(root):
    files = [put(root, f"day={day}/part.parquet", {"x": [day]}) for day in (1, 2, 30)]
    first_two = {"x": [1, 2], "day": [1, 2]}
    for source in (f"{root}/day=?/*.parquet", f"{root}/day=[12]", files[:2], [f"{root}/day=1", *files[:2]]):
        dataset = open_dataset(source)
        assert read_table(json.loads(json.dumps(dataset.location))).to_pydict() == first_two


def test_brackets_in_a_folder_name_are_not_a_pattern(tmp_path, monkeypatch):
    put(tmp_path, "run [1]/a.csv", "x\n1\n")
    monkeypatch.chdir(tmp_path)
    for source in ("run [1]", "run [1]/a.csv", "run [1]/*.csv"):
        assert read_table(source).to_pydict() == {"x": [1]}
    assert open_dataset("run [1]").location == str(tmp_path / "run [1]")


def test_an_index_inside_the_source_is_not_data(root):
    put(root, "new/shards/a.npy", np.ones(3))
    put(root, "old/shards/a.npy", np.ones(3))
    put(root, "old/versions/0000000001.json", "{}")
    put(root, "newer.parquet", {"x": [1]})
    assert [file.path for file in open_dataset(root, exclude=f"{root}/new").files] == ["newer.parquet"]


def test_missing_empty_and_truncated_sources(root):
    with pytest.raises(NotFoundError, match="absent does not exist"):
        open_dataset(f"{root}/absent")
    with pytest.raises(NotFoundError, match="no file matches"):
        open_dataset(f"{root}/*.csv")
    put(root, "empty/_SUCCESS", "")
    with pytest.raises(InputError, match="is empty"):
        open_dataset(f"{root}/empty")
    whole = Store(put(root, "cut/a.parquet", {"x": np.arange(999)})).read()
    for content in (whole[:-9], b"", whole[:4] + b"\xff" * 60 + whole[64:]):
        put(root, "cut/b.parquet", content)
        with pytest.raises(InputError, match=r"b\.parquet is truncated, damaged or not Parquet"):
            read_table(f"{root}/cut")


def test_a_missing_bucket(s3):
    with pytest.raises(NotFoundError, match="bucket"):
        open_dataset(f"{s3}-absent/data")


def test_secrets_stay_out_of_reprs_and_locations(s3):
    put(s3, "a.parquet", {"x": [1]})
    dataset = open_dataset(s3, storage_options={"key": "someone", "secret": "hunter22"})
    assert "hunter22" not in repr((dataset, dataset.pieces(), dataset.location, dataset.files))
    assert pickle.loads(pickle.dumps(dataset.pieces()[0])).read().num_rows == 1


@pytest.mark.parametrize(
    ("kind", "log", "folder"),
    [
        ("Delta", "_delta_log/00000.json", ""),
        ("Iceberg", "metadata/v1.metadata.json", "/data"),
        ("Hudi", ".hoodie/hoodie.properties", ""),
    ],
)
def test_tables_are_not_read_as_plain_files(root, kind, log, folder):
    put(root, f"table/{log}", "{}")
    put(root, f"table{folder}/day=1/a.parquet", {"x": [1]})
    whole = ["/table"] if kind == "Hudi" else []
    for source in ("", *whole, f"/table{folder}/day=1", f"/table{folder}/*/*.parquet"):
        with pytest.raises(InputError, match=f"{kind} table.*deleted"):
            open_dataset(root + source)


def test_drifted_schemas_read_together(tmp_path):
    narrow = pa.array([[0.5, 1]], pa.list_(pa.float32(), 2))
    put(tmp_path, "a.parquet", {"id": pa.array([1], pa.int16()), "v": narrow, "t": [date(2024, 1, 2)]})
    site = pa.array(["oslo"]).dictionary_encode()
    put(tmp_path, "b.parquet", {"site": site, "V": [[0.1, 2]], "ID": [2**40], "t": [datetime(2024, 1, 3, 4)]})
    put(tmp_path, "c.parquet", {"id": pa.array([], pa.string())})
    assert read_table(tmp_path).to_pydict() == {
        "id": [1, 2**40],
        "v": [[0.5, 1], [0.1, 2]],
        "t": [datetime(2024, 1, 2), datetime(2024, 1, 3, 4)],
        "site": [None, "oslo"],
    }
    put(tmp_path, "d.parquet", {"v": ["text"]})
    with pytest.raises(InputError, match=r"'v' is string in d\.parquet but .* in b\.parquet"):
        open_dataset(tmp_path)


def test_known_files_are_not_opened(root, monkeypatch):
    put(root, "a.parquet", {"x": [1, 2]})
    put(root, "b.parquet", {"x": [3]})
    before = open_dataset(root)
    known = [SourceFile.from_json(json.loads(json.dumps(file.to_json()))) for file in before.files]
    put(root, "b.parquet", {"x": [4, 5, 6]})
    opened, describe = [], ParquetReader.describe
    monkeypatch.setattr(
        ParquetReader, "describe", lambda self: opened.append(self.stored.path) or describe(self)
    )
    after = open_dataset(root, known=known, like=before.schema)
    assert opened == ["b.parquet"]
    assert after.files[0] == before.files[0]
    assert read_table(after)["x"].to_pylist() == [1, 2, 4, 5, 6]


def test_earlier_types_are_kept_unless_that_loses_something(tmp_path):
    like = pa.schema({"n": pa.int8(), "f": pa.float32(), "site": pa.string(), "day": pa.int64()})

    def read(folder="site=7/day=1", **columns):
        return read_table(open_dataset([put(tmp_path, f"{folder}/a.parquet", columns)], like=like))

    assert read(n=[5], f=[0.5]).equals(pa.table({"n": [5], "f": [0.5], "site": ["7"], "day": [1]}, like))
    for columns in ({"n": [300]}, {"n": [1.5]}, {"f": [0.1]}):
        with pytest.raises(InputError, match="without loss"):
            read(**columns)
    with pytest.raises(InputError, match="'n' is string"):
        read(n=["x"])
    with pytest.raises(InputError, match="day='007'"):
        read("day=007", n=[1])


@pytest.mark.parametrize("layout", ["list", "wide", "long"])
def test_series_values_are_never_narrowed_to_an_earlier_type(tmp_path, layout):
    def table(values):
        shapes = {"list": {"v": pa.array([values])}, "wide": {"a": values[:1], "b": values[1:]}}
        return shapes.get(layout, {"v": values})

    old = put(tmp_path, "a.parquet", table(np.array([1, 2], np.int16)))
    like = open_dataset(old).schema
    put(tmp_path, "b.parquet", table(np.array([0.1, 1e120])))
    known = open_dataset(tmp_path).files
    block = block_of(open_dataset(tmp_path, like=like, known=known), values=like.names)
    assert block.values.tolist() == [1, 2, 0.1, 1e120]


@pytest.mark.parametrize("name", ["a.parquet", "a.npy", "a.csv"])
def test_a_file_that_changes_is_noticed(root, name):
    def write(rows):
        contents = {
            "a.parquet": {"x": np.arange(rows)},
            "a.npy": np.ones((rows, 2)),
            "a.csv": "x\n" + "1\n" * rows,
        }
        put(root, name, contents[name])

    write(50)
    piece = open_dataset(root).pieces()[0]
    batches = piece.batches()
    next(batches)
    write(5)
    with pytest.raises(SourceChangedError, match="changed"):
        list(batches)
    with pytest.raises(SourceChangedError, match="changed"):
        pickle.loads(pickle.dumps(piece)).read()
    Store(root).delete([name])
    with pytest.raises(SourceChangedError, match="removed"):
        piece.read()


def test_a_new_format_is_one_reader_and_one_line(tmp_path, monkeypatch):
    def read_json_lines(data, path, options):
        return pa.Table.from_pylist([json.loads(line) for line in data.splitlines()]), {}

    monkeypatch.setitem(sys.modules, "distindex.tables.formats.lines", SimpleNamespace(read=read_json_lines))
    monkeypatch.setitem(
        FORMATS, "jsonl", FileFormat("jsonl", "JSON lines", "lines.read", ("jsonl",), is_text=True)
    )
    put(tmp_path, "day=1/a.jsonl.gz", gzip.compress(b'{"x": 1}\n{"x": 2}\n'))
    assert read_table(tmp_path).to_pydict() == {"x": [1, 2], "day": [1, 1]}
    with pytest.raises(InputError, match=r"b\.dat is truncated, damaged or not JSON lines"):
        read_table(put(tmp_path, "b.dat", b"x,y\n"), read_options={"format": "jsonl"})


def test_any_row_range_of_any_format(root, monkeypatch):
    monkeypatch.setattr("distindex.tables.formats.BATCH_BYTES", 200)
    monkeypatch.setattr("distindex.tables.formats.parquet._PREFETCH_BYTES", 3000)
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(100, 3))
    table = pa.table({"values": list(matrix)})
    put(root, "a.parquet", table, row_group_size=17)
    put(root, "b.npy", matrix.astype(">f8"))
    put(root, "c.npy", np.asfortranarray(matrix))
    for name, writer in (("d.feather", pa.ipc.new_file), ("e.arrows", pa.ipc.new_stream)):
        sink = pa.BufferOutputStream()
        with writer(sink, table.schema) as out:
            out.write_table(table, max_chunksize=30)
        put(root, name, sink.getvalue().to_pybytes())
    put(root, "f.csv", pd.DataFrame({"values": matrix.tolist()}).to_csv())
    dataset = open_dataset(root)
    assert len(dataset.files) == 6
    for file in dataset.files:
        for start, stop in [(0, 100), (34, 34), sorted(rng.integers(0, 101, 2))]:
            piece = pickle.loads(pickle.dumps(dataset.piece(file.path, start, stop)))
            assert piece.read()["values"].to_pylist() == matrix[start:stop].tolist()
    assert [piece.rows for piece in dataset.pieces(40)[:3]] == [33, 33, 34]


def test_a_huge_row_group_streams_in_bounded_memory(tmp_path):
    flat = np.random.default_rng(0).random(16_000_000, np.float32)
    table = pa.table({"v": pa.FixedSizeListArray.from_arrays(flat, 1000)})
    pq.write_table(table, tmp_path / "a.parquet", use_dictionary=False, compression="none")
    assert pq.read_metadata(tmp_path / "a.parquet").num_row_groups == 1
    before = pa.total_allocated_bytes()
    batches = open_dataset(tmp_path).piece("a.parquet", 1000, 16_000).batches()
    assert max(pa.total_allocated_bytes() - before for _ in batches) < flat.nbytes / 2


def test_a_piece_of_data_in_memory_pickles_only_its_rows():
    matrix = np.random.default_rng(0).normal(size=(5000, 16))
    frame = pl.DataFrame({"name": [f"a long name, number {at}" for at in range(5000)], "values": matrix})
    for data in (matrix, np.asfortranarray(matrix), pa.table({"values": list(matrix)}), frame):
        sent = pickle.dumps(open_dataset(data).pieces(50)[3])
        assert len(sent) < 12_000
        assert pickle.loads(sent).read()["values"].to_pylist() == matrix[150:200].tolist()


def test_frames():
    frame = pd.DataFrame({"site": pd.Categorical(["a", "b"]), 5: [1.5, None]})
    assert read_table(frame).to_pydict() == {"site": ["a", "b"], "5": [1.5, None]}
    assert read_table(frame.rename_axis("id"))["id"].to_pylist() == [0, 1]
    assert read_table(frame.set_axis(["x", "y"]))["index"].to_pylist() == ["x", "y"]
    lazy = pl.LazyFrame({"site": pl.Series(["a", None], dtype=pl.Categorical)})
    assert read_table(lazy).equals(pa.table({"site": ["a", None]}))
    with pytest.raises(InputError, match="no column 'place'; the columns are 'site', '5'"):
        read_table(frame, columns=["place"])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (None, "cannot be read as a table"),
        (np.ones((2, 3, 4, 5)), "shape"),
        (np.ones(3, complex), "real numbers"),
        (pd.DataFrame({"a": [1, "x"]}), "cannot be read as a table"),
        (pa.table([[1], [2]], ["a", "a"]), "more than one column called 'a'"),
    ],
)
def test_what_is_not_a_table_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        open_dataset(data)


def test_npy_files_of_objects_or_cut_short_are_refused(tmp_path):
    with pytest.raises(InputError, match="pickled"):
        open_dataset(put(tmp_path, "a.npy", np.array([{}, {}])))
    whole = Store(put(tmp_path, "b.npy", np.ones((4, 4)))).read()
    for size in (0, 7, 40, len(whole) - 1):
        with pytest.raises(InputError, match="truncated"):
            open_dataset(put(tmp_path, "b.npy", whole[:size]))
    records = np.array([(7, [1, 2])], [("id", ">i4"), ("v", "f4", 2)])
    assert read_table(put(tmp_path, "c.npy", records)).to_pylist() == [{"id": 7, "v": [1, 2]}]


def test_every_parquet_test_file_is_read_as_arrow_reads_it(shared_data):
    paths = sorted((shared_data / "parquet").iterdir())
    assert len(paths) > 20
    for path in paths:
        expected = pq.read_table(path, coerce_int96_timestamp_unit="us")
        assert repr(read_table(path).to_pylist()) == repr(expected.to_pylist())
        for name in expected.column_names:
            try:
                block = block_of(path, values=name, id=[], time="", windowed=True)
            except InputError as error:
                assert f"{name!r} cannot hold" in str(error)
                continue
            rows = expected[name].to_pylist()
            if pa.types.is_list(expected[name].type):
                rows = [value for row in rows for value in row or []]
            if block.values.dtype.kind == "f":
                rows = [np.nan if value is None else float(value) for value in rows]
            np.testing.assert_equal(block.values.tolist(), rows)


def test_reading_queries_loads_no_heavy_library(tmp_path):
    paths = [
        put(tmp_path, "a.npy", np.ones((2, 3))),
        put(tmp_path, "a.parquet", {"id": ["a"], "v": [[1.0, 2.0]]}),
    ]
    script = (
        "import sys; from distindex.tables import read_queries\n"
        "assert all(list(read_queries(path)) for path in sys.argv[1:])\n"
        "print({'pandas', 'fsspec', 'pyarrow.compute', 'pyarrow.csv'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, *paths], text=True).strip() == "set()"
