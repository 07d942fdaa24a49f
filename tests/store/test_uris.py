"""The text after :// is not always a path."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import csv

import distindex
from cluster.local import free_port
from distindex.errors import InputError, NotFoundError, StoreError
from distindex.store.objects import Store
from distindex.tables import open_dataset
from tests import naive

SERIES = naive.walks(40, 16)
TABLE = pa.table({"id": range(40), "values": list(SERIES)})


@pytest.mark.parametrize("name", ["my data", "é#?", "100%", "t=10%3A30"])
def test_a_file_uri_names_the_path_that_it_was_made_from(tmp_path, name):
    path = tmp_path / name / "index"
    for uri in (path.as_uri(), path.as_uri().replace("file://", "file://localhost")):
        assert Store(uri).root == str(path)
    path.parent.mkdir()
    assert Store(path.as_uri()).root == Store(path).root == str(path)


def test_a_plain_path_after_file_is_still_found(tmp_path, caplog):
    (tmp_path / "my data").mkdir()
    (tmp_path / "my%20data" / "index").mkdir(parents=True)
    assert Store(f"file://{tmp_path}/my%20data/index").root == f"{tmp_path}/my%20data/index"
    assert "as it is written" in caplog.text


class Files(SimpleHTTPRequestHandler):
    """Python's own server, which ignores ranges."""

    def log_message(self, *_):
        pass

    def send_head(self):
        return self.send_error(403) if "private" in self.path else super().send_head()


class Ranged(Files):
    def do_GET(self):
        if "Range" not in self.headers:
            return super().do_GET()
        first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        with open(self.translate_path(self.path), "rb") as file:
            part = file.read()[first : last + 1]
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {first}-{first + len(part) - 1}/*")
        self.send_header("Content-Length", len(part))
        self.end_headers()
        return self.wfile.write(part)


@pytest.fixture(params=[Files, Ranged])
def site(request, tmp_path):
    (tmp_path / "site").mkdir()
    pq.write_table(TABLE, tmp_path / "site" / "my walks.parquet")
    wide = {"id": range(40)} | {f"t{at}": column for at, column in enumerate(SERIES.T)}
    csv.write_csv(pa.table(wide), tmp_path / "site" / "walks.csv")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(request.param, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/site"
        server.shutdown()


@pytest.mark.parametrize("name", ["my%20walks.parquet", "walks.csv"])
def test_a_file_on_a_web_server_is_a_source(site, tmp_path, name):
    index = distindex.build(f"{site}/{name}", tmp_path / "index", engine="local")
    naive.assert_knn(index.knn(SERIES[:3], 4), SERIES, SERIES[:3], 4)
    assert index.refresh().version == 1


def test_what_a_web_server_cannot_do_is_named(site):
    for source in (site, f"{site}/*.csv"):
        with pytest.raises(InputError, match="a web server cannot be listed"):
            open_dataset(source)
    with pytest.raises(InputError, match="keep an index on a disk or in an object store"):
        distindex.build(SERIES, f"{site}/index", engine="local")
    with pytest.raises(NotFoundError, match=r"none\.csv does not exist"):
        open_dataset(f"{site}/none.csv")
    with pytest.raises(StoreError, match="403"):
        open_dataset(f"{site}/private.csv")
    with pytest.raises(StoreError, match=r"(?i)cannot read .*connect"):
        open_dataset(f"http://127.0.0.1:{free_port()}/walks.csv")
