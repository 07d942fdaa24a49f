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
from distindex.tables import open_dataset, read_table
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
        {"date_format": "%Y-%-m"},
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


@pytest.mark.parametrize("word", ["España", "Tromsø", "Genève", "Guimarães", "Forlì", "£ price", "°C"])
def test_one_western_word_among_numbers_is_read_as_cp1252(read, word):
    rows = "".join(f"{step},0.{step}\n" for step in range(30))
    assert list(read(f"time,{word}\n{rows}".encode("cp1252"))) == ["time", word]
    rows = "".join(f"{word},0.{step}\n" for step in range(30))
    assert set(read(f"id,value\n{rows}".encode("cp1252"))["id"]) == {word}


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


READINGS = {
    "time": [datetime(2026, 2, 2, 10, minute) for minute in range(3)],
    "wind": [0.5, None, 12.25],
    "site": ["pier", "quay", "pier"],
}
FRAME = pd.DataFrame(READINGS)
ROWS = "2026-02-02T10:00  0.5   pier\n2026-02-02T10:01  NA    quay\n2026-02-02T10:02  12.25 pier\n"
ALIGNED = "time              wind  site\n" + ROWS
FROM_R = """"time" "wind" "site"
"1" 2026-02-02 10:00:00 0.5 "pier"
"2" 2026-02-02 10:01:00 NA "quay"
"3" 2026-02-02 10:02:00 12.25 "pier"
"""
R_WITH_TABS = re.sub(r" (?!10:)", "\t", FROM_R)
TABLES = {
    "aligned": ALIGNED,
    "single spaces": re.sub(" +", " ", ALIGNED),
    "a space in the time": ALIGNED.replace("T10", " 10"),
    "that, not aligned": re.sub(" +", " ", ALIGNED).replace("T10", " 10"),
    "no-break spaces": ALIGNED.replace(" ", "\xa0", 20),
    "a blank cell": ALIGNED.replace("NA", "  "),
    "decimal commas": ALIGNED.replace(".", ","),
    **{f"the mark {mark!r}": mark + ALIGNED for mark in ("#", "# ", "## ", "% ", "// ")},
    "comments": "# Buoy 41, north\n# made by logger\n#\n# " + ALIGNED.replace("quay\n", "quay\n# a b c\n"),
    "many comments": "# so, on\n" * 300 + ALIGNED,
    "a title as wide": "Readings from buoys\n\n" + ALIGNED,
    "units": "time wind site\nUTC m/s -\n" + ROWS,
    "fewer units": "time              wind  site\n                  [m/s]\n" + ROWS,
    "marked units": "#time wind site\n#utc m/s name\n" + ROWS,
    "underlined units": "time wind site\n(UTC) (kn) (-)\n--------------------\n" + ROWS,
    "units in CSV": FRAME.to_csv(index=False).replace("site\n", "site\n[UTC],[m/s],\n"),
    "a mark in CSV": "#" + FRAME.to_csv(index=False),
    "to_string": FRAME.to_string(na_rep="NA"),
    "to_string without an index": FRAME.to_string(index=False, na_rep="NA"),
    "to_string with a named index": FRAME.set_index("time").to_string(na_rep="NA"),
    "write.table": FROM_R,
    "write.table with tabs": R_WITH_TABS,
    "write.table with commas": R_WITH_TABS.replace("\t", ","),
    "write.table without quotes": R_WITH_TABS.replace('"', ""),
    "write.table without either": FROM_R.replace('"', ""),
    "write.csv": '"",' + R_WITH_TABS.replace("\t", ","),
    "write.csv2": '"";' + R_WITH_TABS.replace("\t", ";").replace(".", ","),
}


@pytest.mark.parametrize("way", TABLES)
def test_aligned_columns_and_the_tables_of_r(read, way):
    assert read(TABLES[way], "a.txt") == READINGS


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('"x"\n"1",0.5\n"2",2\n', {"x": [0.5, 2]}),
        ('"x"\n"1" 5\n"2" 2\n', {"x": [5, 2]}),
        ('"x" "y"\n"a,  \\"b\\"" 1 2\n"c" 3 4\n', {"index": ['a,  "b"', "c"], "x": [1, 3], "y": [2, 4]}),
        (
            "place     wind speed  n\nNew York         1.5  3\nPier 7           2.5  4\n",
            {"place": ["New York", "Pier 7"], "wind speed": [1.5, 2.5], "n": [3, 4]},
        ),
        ("id x y\nA NA NA\n#B 1 2\nC 3 4\n", {"id": ["A", "#B", "C"], "x": [None, 1, 3], "y": [None, 2, 4]}),
        ("#  x\n1  2.5\n2  3.5\n", {"#": [1, 2], "x": [2.5, 3.5]}),
        ("# made by hand\n1 2 3\n", {"column_0": [1], "column_1": [2], "column_2": [3]}),
        ("Buoy data\n\nT[°C] v(m/s)\n1 2\n", {"T[°C]": [1], "v(m/s)": [2]}),
        ("word\na\nword\n", {"word": ["a", "word"]}),
        ("time,word\nlate,a\ntime,b\n", {"time": ["late", "time"], "word": ["a", "b"]}),
        ("id\nSensor 1\nSensor 2\n", {"id": ["Sensor 1", "Sensor 2"]}),
        ("Sensor 1,5\nSensor 2,6\n", {"column_0": ["Sensor 1", "Sensor 2"], "column_1": [5, 6]}),
        ("day\n3 Jan 2024\n4 Jan 2024\n", {"day": [date(2024, 1, 3), date(2024, 1, 4)]}),
    ],
)
def test_spaces_and_row_names_alter_no_text(read, content, expected):
    assert read(content) == expected


@pytest.mark.parametrize(
    "rows", ["1,20,5\n2,21,5\n", "1,2.5,3\n2,3.5,4\n", "2024-01-01,2.5,3\n2024-01-02,3.5,4\n"]
)
def test_a_header_that_is_too_short_is_not_taken_for_one_of_r(read, rows):
    with pytest.raises(InputError, match=r"line 1 .* skip=1, and if it is a header, also names"):
        read("time,x\n" + rows)
    assert len(read("time,x\n" + rows, skip=1, names="time,x,y")["y"]) == 2


def test_a_word_for_no_value_in_aligned_columns_is_named(read, caplog):
    content = "step  wave\n1      MM\n2     1.5\n3     2.5\n"
    assert read(content)["step"] == [1, 2, 3]
    assert "'MM', which is not a number (the read option missing" in caplog.text
    assert read(content, missing="MM")["wave"] == [None, 1.5, 2.5]


def test_an_index_that_has_unnamed_columns_keeps_them(tmp_path):
    like = pa.schema([("column_0", pa.float64()), ("column_1", pa.float64())])
    assert open_dataset(put(tmp_path, "a.txt", "# a b\n1.5 2.5\n3.5 4.5\n"), like=like).schema == like


@settings(max_examples=60)
@given(
    sections=st.lists(
        st.tuples(
            st.lists(st.sampled_from(["time", "a", "b", "c", "d"]), min_size=2, unique=True).filter(
                lambda names: "time" in names
            ),
            st.sampled_from([1, 2, 30, 250]),
        ),
        min_size=2,
        max_size=4,
    ),
    delimiter=st.sampled_from([",", ";", "\t", "  "]),
    title=st.sampled_from(["", "Logger\n\n"]),
    mark=st.sampled_from(["", "# "]),
)
def test_each_row_is_read_by_its_own_header(read, sections, delimiter, title, mark):
    content, rows = "", []
    for names, count in sections:
        own = [{name: len(rows) + at + ord(name[0]) / 256 for name in names} for at in range(count)]
        lines = [names, *(map(str, row.values()) for row in own)]
        content += title + mark + "".join(delimiter.join(line) + "\n" for line in lines)
        rows += own
    every = dict.fromkeys(name for names, _ in sections for name in names)
    assert read(content) == {name: [row.get(name) for row in rows] for name in every}


def test_a_changed_header_is_logged_and_a_bad_line_below_it_is_named(read, caplog):
    content = "time,x\n1,2\nTIME,X,y\n2,3,4\n3,4,5\n"
    assert read(content) == {"time": [1, 2, 3], "x": [2, 3, 4], "y": [None, 4, 5]}
    assert "changes above line 4, so some rows have no value in 'y'" in caplog.text
    with pytest.raises(InputError, match=r"line 6 of a\.csv has 2 field"):
        read(content + "4,5\n")
    assert read("Time,UTC\nLat,59\n\nTime,x,y\n1,2,3\n2,3,4\n") == {"Time": [1, 2], "x": [2, 3], "y": [3, 4]}


def influx_table(kind, tags, *rows):
    bounds = "2026-01-01T00:00:00Z,2026-01-02T00:00:00Z"
    return (
        f"#group,false,false,true,true,false,false,true,true{',true' * len(tags)}\r\n"
        f"#datatype,string,long{',dateTime:RFC3339' * 3},{kind},string,string{',string' * len(tags)}\r\n"
        f"#default,_result,,,,,,,air{',' * len(tags)}\r\n"
        f",result,table,_start,_stop,_time,_value,_field,_measurement,{','.join(tags)}\r\n"
        + "".join(f",,0,{bounds},2026-01-01T0{row}\r\n" for row in rows)
        + "\r\n"
    )


def test_the_tables_of_influxdb_become_one_with_an_id(read):
    content = influx_table("double", ["host"], "1:00:00Z,1.5,temp,,1.10", "2:00:00Z,2.5,temp,,1.10")
    content += influx_table("long", ["room", "host"], "1:00:00Z,40,hum,,NA,1.1")
    assert read(content) == {
        "_time": [datetime(2026, 1, 1, hour, tzinfo=UTC) for hour in (1, 2, 1)],
        "_value": [1.5, 2.5, 40],
        "_field": ["temp", "temp", "hum"],
        "_measurement": ["air"] * 3,
        "host": ["1.10", "1.10", "1.1"],
        "id": ["air/temp/1.10", "air/temp/1.10", "air/hum/1.1/NA"],
        "room": [None, None, "NA"],
    }
    assert read(content.replace(",", ", ").replace("\n#default", "\n\n#DEFAULT")) == read(content)
    assert read(content, text=["table"])["table"] == [0, 0, 0]
    mixed = read(
        content + influx_table("string", ["host"], "1:00:00Z,ok,state,,a") + influx_table("long", ["x"])
    )
    assert (mixed["_value"], mixed["_text"]) == ([1.5, 2.5, 40, None], [None, None, None, "ok"])
    with pytest.raises(InputError, match="cut short by an error of InfluxDB: out of memory"):
        read(content + "#datatype,string,long\n,error,reference\n,out of memory,576\n")
    with pytest.raises(InputError, match=r"table at line 8 of a\.csv is damaged"):
        read(content + ",,1,2026")


def test_each_value_of_arff_has_its_own_quotes(read):
    head = "@relation r\n@attribute 'ship\\'s name' string\n@attribute x numeric\n@data\n"
    lines = [
        "'a, b',1",
        "'pilot\\'s',2 % it's late, too",
        '"it\'s \\"c\\"" , 3',
        "O'Brien,4",
        "'5\\% \\\\',?",
    ]
    assert read(head + "\n".join(lines), "a.arff") == {
        "ship's name": ["a, b", "pilot's", 'it\'s "c"', "O'Brien", "5% \\"],
        "x": [1, 2, 3, 4, None],
    }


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
