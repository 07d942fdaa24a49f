"""Where the series are in a text file: under headers, in ARFF and TSF, and in ragged or very long lines."""

import gzip
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from distindex.errors import InputError, LimitError
from distindex.tables import read_table
from tests.tables.samples import DAYS, NAMED, ROWS, X, advice, values_of
from tests.tables.writing import block_of, put, series_of


@pytest.mark.parametrize("kind", ["{0,1}", "numeric"])
def test_arff_and_tsf(tmp_path, kind):
    attributes = "".join(f"@attribute att{at} numeric\n" for at in range(12))
    lines = [",".join(map(str, row)) for row in ROWS]
    arff = (
        f"% about\n@relation r\n{attributes}@ATTRIBUTE 'target' {kind}\n@data\n" + ",1\n".join(lines) + ",0\n"
    )
    block = block_of(put(tmp_path, "a.arff", arff))
    assert (block.values.tolist(), block.rows["target"].to_pylist()) == (X.ravel().tolist(), [1, 1, 1, 0])
    with pytest.raises(InputError, match="sparse, relational or empty ARFF"):
        block_of(put(tmp_path, "a.arff", f"{attributes}@data\n{{0 1.5}}\n"))
    head = "@attribute series_name string\n@attribute start_timestamp date\n@data\n"
    tsf = head + "".join(f"{id}:1979-01-01 06-30-00:{line}\n" for id, line in zip("abcd", lines, strict=True))
    block = block_of(put(tmp_path, "a.tsf", tsf))
    assert series_of(block) == NAMED
    assert block.rows["start_timestamp"][0].as_py() == datetime(1979, 1, 1, 6, 30)


@pytest.mark.parametrize("lengths", [(9, 12, 12, 12), (12, 12, 5, 12), (4, 6, 8, 12), (12, 8, 6, 4)])
@pytest.mark.parametrize("mark", [",", " "])
def test_lines_of_unequal_lengths(tmp_path, lengths, mark):
    rows = [row[:length] for row, length in zip(ROWS, lengths, strict=True)]
    path = put(tmp_path, "a.txt", "".join(mark.join(map(str, row)) + "\n" for row in rows))
    assert advice(path, r"read option (\w+=\w+)") == "ragged=true"
    assert values_of(path, read_options={"ragged": "true"}, resample=8) == values_of(rows, resample=8)


def test_a_header_of_numbers_is_not_a_series(tmp_path, caplog):
    frame = pd.DataFrame(X).rename(columns=str)
    for table in (
        frame.sort_index(axis=1),
        frame.sort_index(axis=1).set_axis(pd.Index(list("abcd"), name="sensor")).reset_index(),
        frame.assign(kind=list("xyxy")),
        frame.set_axis(range(1, 13), axis=1),
        frame.set_axis(np.arange(12) ** 2, axis=1),
    ):
        caplog.clear()
        assert values_of(put(tmp_path, "a.csv", table.to_csv(index=False)), values="[0-9]*") == ROWS
        assert "unless header=false" in caplog.text


def test_one_line_under_comments_or_with_a_bad_first_cell(tmp_path, caplog):
    assert values_of(put(tmp_path, "a.csv", "# Exported\n# today\n1.5,2.5,3.5\n")) == [[1.5, 2.5, 3.5]]
    assert values_of(put(tmp_path, "a.csv", "about 1.5,2.5,3.5\n")) == [[2.5, 3.5]]
    assert "'about 1.5', is read as its id" in caplog.text


def test_a_header_of_several_rows(tmp_path):
    for tickers, names in (
        (["A"], ["Close", "Open"]),
        (["A", "B"], ["Close_A", "Close_B", "Open_A", "Open_B"]),
    ):
        columns = pd.MultiIndex.from_product([["Close", "Open"], tickers], names=["Price", "Ticker"])
        frame = pd.DataFrame(X.T[:, : len(columns)], DAYS.rename("Date"), columns)
        assert series_of(block_of(put(tmp_path, "a.csv", frame.to_csv()))) == list(
            zip(names, ROWS, strict=False)
        )


def test_the_zero_above_a_series(tmp_path, caplog):
    far, near = pd.Series(X[0] + 50), pd.Series([0.1, 0.3, 0.4, 0.2])
    assert values_of(put(tmp_path, "a.csv", far.to_csv(index=False))) == [far.tolist()]
    assert "header=false" in caplog.text
    assert values_of(put(tmp_path, "a.csv", far[3:].to_csv())) == [far[3:].tolist()]
    for content in ("# Exported\n# today\n" + far.to_csv(index=False), far.to_csv().replace("\n", ",\n")):
        assert values_of(put(tmp_path, "a.csv", content)) == [far.tolist()]
    path = put(tmp_path, "a.csv", near.to_csv(index=False))
    assert values_of(path) == [[0, *near]]
    assert "header=true" in caplog.text
    assert values_of(path, read_options={"header": "true"}) == [near.tolist()]


@pytest.mark.parametrize("mark", [",", "\t", " ", ";"])
def test_too_many_columns_are_refused_from_the_first_line(tmp_path, monkeypatch, mark):
    line = mark.join(["1.5"] * 70_000).encode() + b"\n"
    with pytest.raises(LimitError, match="70,000 columns"):
        read_table(put(tmp_path, "a.csv", line))
    monkeypatch.setattr("distindex.tables.formats.text._PEEK_ABOVE", 0)
    monkeypatch.delattr("distindex.tables.formats.text.read_utf8")
    with pytest.raises(LimitError, match="70,000 columns"):
        read_table(put(tmp_path, "a.csv.gz", gzip.compress(line * 2 + bytes(range(256)) * 1000)[:-100]))


def test_a_long_list_in_one_cell_is_one_column(tmp_path):
    path = put(tmp_path, "a.csv", 'id,v\na,"[' + ",".join("1" * 65_700) + ']"\n')
    assert len(read_table(path)["v"][0]) == 65_700
