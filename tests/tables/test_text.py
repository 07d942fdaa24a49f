import bz2
import csv
import gzip
import io
import re
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distindex.errors import InputError, LimitError
from distindex.tables import read_table
from tests.tables.writing import block_of, put, series_of

CLEAN = """id,name,time,value
007,Zoë,2024-01-13 10:00:00,1234.5
8,Al,2024-02-03 21:05:00,
9,NA,2024-02-04 00:00:00,-2.25
"""
EXPECTED = {
    "id": ["007", "8", "9"],
    "name": ["Zoë", "Al", "NA"],
    "time": [datetime(2024, 1, 13, 10), datetime(2024, 2, 3, 21, 5), datetime(2024, 2, 4)],
    "value": [1234.5, None, -2.25],
}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "separate accents": CLEAN.replace("ë", "e\u0308"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "gzip members": gzip.compress(CLEAN[:30].encode()) + gzip.compress(CLEAN[30:].encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "accountants' minus": CLEAN.replace("-2.25", "(2.25)"),
    "title": "Readings, by site\n" + CLEAN,
    "padded title": "Readings,,,\nExported,2024-03-01,,\n,,,\n" + CLEAN,
    "group names": "who,,when,what\n" + CLEAN,
    "titles with the other delimiter": "Readings, by site\nOslo, 2024\n" + EUROPEAN,
    "separator line": "sep=;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\n8", "\n\n  \n,,,\n8") + ",,,\n\n",
    "spaces": CLEAN.replace(",", " , ").replace("Al", '"Al"').replace('" ,', '",'),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": CLEAN.replace("\n", ",\n").replace("value,", "value"),
    "missing as a word": CLEAN.replace(",\n", ",#N/A\n"),
    "pandas index": "".join(f"{at - 1 if at else ''},{line}\n" for at, line in enumerate(CLEAN.splitlines())),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("text")

    def read(content, name="a.csv", text=(), **options):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(folder / name, read_options=options, text=text).to_pydict()

    return read


@pytest.mark.parametrize("way", SAVED)
def test_files_as_people_save_them(read, way):
    assert read(SAVED[way]) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        (
            "t,x\n03/04/2026,1\n",
            "ambiguous.*date_format=%d/%m/%Y or",
            {"date_format": "%d/%m/%Y"},
            date(2026, 4, 3),
        ),
        ("t,x\n3/4/2026 1:00,1\n", "ambiguous", {"date_format": "%m/%d/%Y"}, datetime(2026, 3, 4, 1)),
        ("t;x\n1,234;1\n", "'1,234', are ambiguous.*decimal", {"decimal": ","}, 1.234),
        ("t\n1,5\n2,25\n", "line 1 .*decimal=,", {"decimal": "comma"}, 1.5),
        ("0,1,2\n5,3,4\n", "names or data.*header=", {"header": "false"}, 0),
        ("t,x\na,1\nb,2\nTotal,3\n", "totals.*footer=1", {"footer": "1"}, "a"),
        ("t,x\ns,kg\n1,2\n3,4\n", "line 2 .*units.*skip=2", {"skip": 2, "names": "t,x"}, 1),
        ("t,t\n1,2\n", "more than one column called 't'", {"names": ["t", "x"]}, 1),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, message, options, expected):
    with pytest.raises(InputError, match=message):
        read(content)
    assert next(iter(read(content, **options).values()))[0] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n\n3\n4,5\n", r"line 4 of a\.csv has 1 field"),
        ("a,b\n1,2\n3,4\n5,6,7\n", r"line 4 of a\.csv has 3 field"),
        ('a,b\n1,x\n2,"y\n3,z\n', "line 3 .* quote"),
        ("a\né\n".encode() + b"\xe9\n", "line 3 .* not utf-8"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-20], "truncated"),
        (bytes(range(256)), "not text"),
        ("\n \n", "is empty"),
    ],
)
def test_a_broken_file_is_refused_with_the_place(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_wrong_options_are_refused(read):
    for options in (
        {"sep": ","},
        {"encoding": "hex"},
        {"header": "maybe"},
        {"skip": -1},
        {"delimiter": "::"},
    ):
        with pytest.raises(InputError, match="read option"):
            read(CLEAN, **options)


def test_text_beyond_the_limit_is_refused_while_it_is_unpacked(read, monkeypatch):
    monkeypatch.setattr("distindex.tables.formats.text.MAX_TEXT_BYTES", 1000)
    with pytest.raises(LimitError, match="Parquet"):
        read(gzip.compress(b"1\n" * 1000), "a.csv.gz")


def test_another_code_page_is_detected_given_enough_text(read):
    places = ["Москва главная станция", "Новосибирск северный район", "Екатеринбург второй датчик давления"]
    assert (
        read("\n".join(["place,x", *(f"{place},1" for place in places)]).encode("cp1251"))["place"] == places
    )


@pytest.mark.parametrize(("encoding", "word"), [("cp1252", "Zoë"), ("cp1251", "Тебо"), ("utf-16", "Zoë")])
def test_a_guessed_encoding_is_logged_and_can_be_overridden(read, caplog, encoding, word):
    content = f"t,x\n{word},1\n".encode(encoding)
    assert read(content, encoding=encoding)["t"] == [word]
    assert not caplog.text
    found = read(content)["t"]
    guess = re.search(r"a\.csv is not UTF-8 and is read as (\S+); the read option encoding", caplog.text)[1]
    assert found == [content.decode(guess).split()[1].removesuffix(",1")]


@pytest.mark.parametrize("name", ["BMI", "ID3", "£5 €6", "😀", "«»¤¦§¶", "+AGE-", "a\x1b[0m"], ids=ascii)
def test_utf8_is_never_taken_for_something_else(read, caplog, name):
    assert read(f"{name},x\n1,2\n") == {name: [1], "x": [2]}
    assert not caplog.text


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_only_accent_may_come_late(read, encoding):
    assert read(("place,x\n" + "Bern,1\n" * 200_000 + "Zürich,2\n").encode(encoding))["place"][-1] == "Zürich"


def test_identifiers_are_not_altered(read, tmp_path):
    content = "key,zip,n,big\n1.10,01234,1,12345678901234567890123\nNA,98765,2,1\n"
    assert read(content, text=["KEY", "n"]) == {
        "key": ["1.10", "NA"],
        "zip": ["01234", "98765"],
        "n": [1, 2],
        "big": ["12345678901234567890123", "1"],
    }
    put(tmp_path, "a.csv", "code\n1.10\n")
    put(tmp_path, "b.csv", "code\nx1\n")
    assert read_table(tmp_path)["code"].to_pylist() == ["1.10", "x1"]


def test_a_stray_word_among_numbers_is_named(tmp_path):
    path = put(tmp_path, "a.csv", "id,a,b\nx,1,2\ny,3,oops\nz,5,6\n")
    for options in ({}, {"values": ["a", "b"]}):
        with pytest.raises(InputError, match=r"row 1 of a\.csv has 'oops'"):
            block_of(path, **options)
    block = block_of(path, read_options={"missing": "oops"}, on_bad="skip")
    assert series_of(block) == [("x", [1, 2]), ("z", [5, 6])]
    with pytest.raises(InputError, match=r"row 0 of b\.csv has 'oops'"):
        block_of(put(tmp_path, "b.csv", "oops,2.5,1.5\n3.5,1.5,2.5\n4.5,1.5,2.5\n"))


def test_matrices_as_programs_write_them(tmp_path):
    matrix = np.random.default_rng(0).normal(size=(5, 4))
    frame, path = pd.DataFrame(matrix), tmp_path / "a.txt"
    for write in (
        lambda: np.savetxt(path, matrix),
        lambda: np.savetxt(path, matrix, fmt="%26.17e", header="t0 t1 t2 t3".replace(" ", "_")),
        lambda: np.savetxt(path, matrix, delimiter=",", header="t0,t1,t2,t3"),
        lambda: np.savetxt(path, matrix, header="t0 t1 t2 t3"),
        lambda: frame.to_csv(path),
        lambda: frame.to_csv(path, index=False),
        lambda: frame.set_axis([9, 3, 4, 1, 7]).to_csv(path),
        lambda: frame.to_csv(path, header=False, index=False, sep=";", decimal=","),
        lambda: frame.set_axis(list("abcde")).to_csv(path, header=False),
        lambda: frame.set_axis(pd.date_range("2024-01-01", periods=4), axis=1).rename_axis("id").to_csv(path),
        lambda: path.write_text("Readings,,,\n\n" + frame.to_csv(header=False, index=False)),
    ):
        write()
        assert block_of(path).values.tolist() == matrix.ravel().tolist(), path.read_text()


def test_years_after_an_id_are_column_names(read):
    assert read("site,2020,2021\na,1.5,2.5\n") == {"site": ["a"], "2020": [1.5], "2021": [2.5]}


def test_zones_are_kept(read):
    def parsed(*cells):
        return pa.array(read("\n".join(["t", *cells]))["t"])

    assert parsed("2024-01-01T10:00:00+01:00").type.tz == "+01:00"
    mixed = parsed("2024-03-31 01:00:00+0100", "2024-03-31 03:00:00+0200")
    assert mixed.to_pylist() == [datetime(2024, 3, 31, hour, tzinfo=UTC) for hour in (0, 1)]
    assert parsed("2024-01-01 10:00", "2024-01-01 11:00Z").type == pa.string()
    assert parsed("2024-02-30", "2024-02-01").type == pa.string()


def test_real_files(shared_data):
    path = shared_data / "prices" / "bitstamp_trades.csv"
    trades = read_table(path, read_options={"names": "time,price,amount"})
    np.testing.assert_array_equal(
        np.column_stack(list(trades.to_pydict().values())), np.loadtxt(path, delimiter=",")
    )
    assert read_table(path).column_names == ["column_0", "column_1", "column_2"]
    tsv = shared_data / "ucr" / "ECG200_TEST.tsv"
    ts = shared_data / "ucr" / "GunPoint_TRAIN.ts"
    labelled_last = np.loadtxt(
        io.StringIO(ts.read_text().partition("@data")[2].replace(":", ",")), delimiter=","
    )
    for path, expected in ((tsv, np.loadtxt(tsv)), (ts, np.roll(labelled_last, 1, axis=1))):
        block = block_of(path)
        assert block.rows["label"].to_pylist() == expected[:, 0].tolist()
        assert block.values.tolist() == expected[:, 1:].ravel().tolist()


def test_a_no_break_space_in_a_ts_header_does_not_make_the_labels_a_channel(read):
    assert read("@classLabel\xa0true\xa00\xa01\n@data\n1,2:0\n", "a.ts") == {"label": [0], "values": [[1, 2]]}


def test_ts_channels_and_refusals(read):
    assert read("@classLabel false\n@data\n1,2:3,?\n", "a.ts") == {
        "values_0": [[1, 2]],
        "values_1": [[3, None]],
    }
    for content, message in [
        ("let x = 1", "no @data"),
        ("@timeStamps true\n@data\n(0,1):a", "timeStamps"),
        ("@classLabel true a\n@data\n1,2:a\n1,2\n", "row 1 .* colons"),
        ("@data\n1,2\n1,x\n", "row 1 .* 'x'"),
    ]:
        with pytest.raises(InputError, match=message):
            read(content, "a.ts")


finite = st.floats(allow_nan=False, allow_infinity=False)


@settings(max_examples=60)
@given(
    rows=st.lists(
        st.tuples(
            st.text('0179.,;"aN é\n\t|', min_size=1).filter(lambda s: s == s.strip()), st.none() | finite
        ),
        min_size=1,
        max_size=8,
    ),
    delimiter=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "A title\r\n", "A title\r\n\r\n"]),
    missing=st.sampled_from(["", "NA", "null", "n/a"]),
)
def test_what_the_csv_module_writes_is_read_back(read, rows, delimiter, encoding, quoting, title, missing):
    out = io.StringIO(title)
    out.seek(len(title))
    writer = csv.writer(out, delimiter=delimiter, quoting=quoting)
    writer.writerow(["n", "id", "x"])
    writer.writerows([at, id, missing if x is None else repr(x)] for at, (id, x) in enumerate(rows))
    found = read(out.getvalue().encode(encoding))
    assert list(zip(map(str, found["id"]), found["x"], strict=True)) == rows


@settings(max_examples=50)
@given(
    cents=st.lists(st.integers(-(10**12), 10**12), min_size=1, max_size=6),
    marks=st.sampled_from([",.", ".,", " ,", "\u202f,", "'."]),
    minus=st.sampled_from(["-{}", "−{}", "({})", "{}-"]),
)
def test_numbers_in_any_convention(read, cents, marks, minus):
    sizes = [f"{abs(each) / 100:,.2f}".translate(str.maketrans(",.", marks)) for each in cents]
    cells = [minus.format(size) if each < 0 else size for each, size in zip(cents, sizes, strict=True)]
    assert read("".join(f"{cell};a\n" for cell in ["x", *cells]))["x"] == [each / 100 for each in cents]


@settings(max_examples=80)
@given(
    moments=st.lists(st.datetimes(datetime(1970, 1, 1), datetime(2068, 1, 1)), min_size=1, max_size=4),
    day=st.sampled_from(
        [
            "%Y-%m-%d",
            "%Y/%m/%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%m/%d/%y",
            "%d.%m.%Y",
            "%d %b %Y",
            "%d-%b-%y",
            "%B %d, %Y",
        ]
    ),
    clock=st.sampled_from(["", " %H:%M", "T%H:%M:%S.%f", " %I:%M:%S %p"]),
)
def test_dates_are_read_rightly_or_called_ambiguous(read, moments, day, clock):
    cells = [moment.strftime(day + clock) for moment in moments]
    expected = [datetime.strptime(cell, day + clock) for cell in cells]
    content = "".join(f"{cell};a\n" for cell in ["t", *cells])
    try:
        found = read(content)
    except InputError as error:
        assert "ambiguous" in str(error)
        assert "%y" in day or (day[2] == "/" and all(moment.day <= 12 for moment in moments))
        found = read(content, date_format=day)
    assert found["t"] == (expected if clock else [moment.date() for moment in expected])


def test_a_date_format_reads_what_is_otherwise_a_number(read):
    found = read("t,x\n20240113,1\n20240114,2\n", date_format="%Y%m%d")
    assert found == {"t": [date(2024, 1, 13) + timedelta(days) for days in (0, 1)], "x": [1, 2]}


@settings(max_examples=30)
@given(
    rows=st.lists(
        st.tuples(st.integers(-1, 3), st.lists(finite, min_size=2, max_size=5)), min_size=1, max_size=5
    )
)
def test_ucr_files_round_trip(read, rows):
    expected = {"label": [label for label, _ in rows], "values": [values for _, values in rows]}
    ts = "".join(f"{','.join(map(repr, values))}:{label}\n" for label, values in rows)
    assert read("# about\n@classLabel true\n@DATA\n" + ts, "a.ts") == expected
    padded = [[label, *values, *["NaN"] * (5 - len(values))] for label, values in rows]
    assert read("".join("\t".join(map(str, row)) + "\n" for row in padded), "a_TRAIN.tsv") == expected


@settings(max_examples=200)
@given(
    parts=st.lists(
        st.sampled_from([*',,;\t\n\n\n"[]:#-. 1', "2.5", "a", "é", "2024-01-02", "1/2/2024", "@data\n"]),
        max_size=24,
    ),
    name=st.sampled_from(["a.csv", "a.csv", "a.ts", "a_TEST.tsv"]),
)
def test_any_text_is_read_or_refused_by_name(read, parts, name):
    try:
        found = read("".join(parts), name)
    except InputError as error:
        assert name in str(error)
        assert "truncated, damaged" not in str(error)
    else:
        assert len(next(iter(found.values()))) <= "".join(parts).count("\n") + 1
