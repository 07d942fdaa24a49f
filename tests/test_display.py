"""Control characters in users' text do not reach a terminal."""

import io
import logging
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest

import distindex
from distindex.cli.output import Format, show, show_record
from distindex.tables import infer_layout, open_dataset
from tests.tables.writing import put

NASTY = "a\x1b[2J\x07\x9b\r\u202eb"
SHOWN = r"a\x1b[2J\x07\x9b\r\u202eb"


def assert_harmless(text):
    assert all(line.isprintable() for line in text.split("\n")), ascii(text)
    assert r"\x1b" in text or r"\u001b" in text


def test_errors_logs_and_reprs(tmp_path, caplog):
    values = np.random.default_rng(0).normal(size=(3, 4))
    values[1, 1] = np.nan
    put(tmp_path, f"data/{NASTY}.parquet", {"id": [NASTY, NASTY, "c"], NASTY: [NASTY] * 3, "v": list(values)})
    with pytest.raises(distindex.InputError) as raised:
        distindex.build(tmp_path / "data", tmp_path / "index", engine="local")
    assert f"row 1 of {SHOWN}.parquet" in str(raised.value)
    index = distindex.build(tmp_path / "data", tmp_path / "index", on_bad="skip", engine="local")
    assert_harmless(" ".join(caplog.messages))  # not its text, whose format an earlier Ray may have set
    hits = index.knn(values[0], 1)
    assert hits.ids == [NASTY]
    dataset = open_dataset(tmp_path / "data")
    for text in (repr(hits), hits._repr_html_(), repr(infer_layout(dataset)), repr(dataset.pieces()[0])):
        assert_harmless(text)
    with pytest.raises(KeyError) as unknown:
        index.get(NASTY + "?")
    assert_harmless(str(unknown.value))
    assert str(unknown.value).startswith("no series")


def test_a_warning_shows_once_whether_or_not_logging_is_set_up():
    script = (
        "import logging, distindex\n"
        "log = logging.getLogger('distindex.anything')\n"
        f"log.warning('%s', {NASTY!r}); log.info('quiet')\n"
        "logging.basicConfig(format='%(levelname)s %(message)s')\n"
        f"log.warning('%s', {NASTY!r})"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stderr == f"{SHOWN}\nWARNING {SHOWN}\n"


def test_a_percent_sign_in_an_escaped_message_stays(caplog):
    logging.getLogger("distindex.anything").warning("%s", "\x1b 5%s")
    assert caplog.messages == [r"\x1b 5%s"]


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("style", Format)
def test_results_on_a_terminal(monkeypatch, style):
    monkeypatch.setenv("TERM", "dumb")
    monkeypatch.setattr(sys, "stdout", Terminal())
    show(pa.table({NASTY: [NASTY]}), style)
    show_record({NASTY: NASTY, "more": [NASTY]}, style)
    assert_harmless(sys.stdout.getvalue().replace("\r\n", "\n"))


def test_csv_in_a_pipe_is_data(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.StringIO())
    show(pa.table({"id": [NASTY]}), Format.csv)
    assert NASTY in sys.stdout.getvalue()
