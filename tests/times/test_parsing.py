"""A value, a column of prices and a column of claims read a spelling of a time alike."""

from datetime import UTC, date, datetime

import pyarrow as pa
import pytest

from distindex import InputError
from distindex.times.calendars import period_starts
from distindex.times.parsing import as_times, parse_date_and_time, parse_field, parse_time

READERS = {
    "value": parse_time,
    "field": lambda text: parse_field(text, None, digits_are_dates=False),
    "prices": lambda text: as_times(pa.chunked_array([[text]]))[0].as_py(),
    "claims": lambda text: period_starts(pa.array([text]), None, "time")[0].as_py(),
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *((text, date(2024, 1, 31)) for text in ("2024-01-31", "2024/1/31", "31.01.2024", "Jan 31, 2024")),
        *((text, date(2024, 4, 1)) for text in ("2024-04", "2024Q2", "April 2024", "2024-W14")),
        *((text, datetime(2024, 1, 31, 21, 30)) for text in ("20240131 213000", "31 Jan 2024 9:30 pm")),
        ("2024-01-31T10:30+01:00", datetime(2024, 1, 31, 9, 30, tzinfo=UTC)),
        ("20240131", 20240131),
    ],
)
def test_every_reader_takes_every_spelling(reader, text, expected):
    assert READERS[reader](text) == expected


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("text", ["01/02/2024", "2024-02-30", "noon"])
def test_no_reader_guesses(reader, text):
    with pytest.raises(InputError, match=text):
        READERS[reader](text)


def test_parts_of_claims_with_different_offsets_get_one_type():
    parts = [pa.array([f"31 Jan 2024 9:30 {offset}"]) for offset in ("+01:00", "+02:00")]
    assert {period_starts(part, None, "time").type for part in parts} == {pa.timestamp("us", "UTC")}


def test_a_date_and_a_time_of_day_are_joined():
    expected = datetime(2024, 1, 31, 9, 30)
    assert parse_date_and_time("20240131", "093000", None) == expected
    assert parse_date_and_time("01/31/2024", "9:30 am", "%m/%d/%Y") == expected
    with pytest.raises(InputError, match="is not a date"):
        parse_date_and_time("2024-01-31 08:00", "09:30", None)
