"""Tables and indexes in buckets that have rules of their own."""

import traceback
from datetime import UTC, datetime, timedelta
from urllib.parse import parse_qs, urlsplit

import pytest
from pyiceberg.catalog.glue import GlueCatalog

import distindex
from distindex.errors import DistindexError
from distindex.store.failures import scrub
from distindex.store.objects import Store
from distindex.tables import read_table
from distindex.tables.lakes.credentials import delta_options, store_of
from distindex.tables.lakes.delta import latest_delta
from tests.lakes.writers import Delta, Iceberg, series
from tests.store.emulators import ACCOUNT
from tests.store.test_listing import put_days

DENIED = 403, "AccessDenied", {}


def other_region(request):
    if "/eu-west-1/" not in request.headers.get("Authorization", ""):
        return 301, "PermanentRedirect", {"x-amz-bucket-region": "eu-west-1"}


def requester_pays(request):
    return None if request.headers["x-amz-request-payer"] == "requester" else DENIED


def directory_bucket(request):
    query = parse_qs(urlsplit(request.path).query)
    if not query.get("prefix", ["/"])[0].endswith("/"):
        return 400, "InvalidRequest", {}


@pytest.mark.parametrize("gate", [other_region, requester_pays, directory_bucket])
@pytest.mark.parametrize("kind", ["delta", "iceberg", "pattern"])
def test_an_index_beside_its_source(proxy, s3, tmp_path, kind, gate):
    if kind == "pattern":
        put_days(Store(s3), "ecg")
        source = f"{s3}/ecg/day=*"
    else:
        lake = Delta(s3) if kind == "delta" else Iceberg(s3, tmp_path)
        lake.create(series(range(31)))
        lake.mark_deleted([0])
        source = lake.uri if kind == "delta" else lake.load().metadata_location
    proxy.gate = gate
    options = proxy.options(requester_pays=gate is requester_pays)
    with distindex.build(source, f"{s3}/index", storage_options=options, engine="local") as index:
        assert (len(index), index.refresh().built, index.rebuild().built) == (30, 0, 1)
        assert index.vacuum(retain=timedelta(0), grace=timedelta(0), dry_run=False).objects
        assert index.verify().ok


def test_a_delta_table_object_says_who_pays():
    assert store_of("s3://b", {}, {"AWS_REQUEST_PAYER": "true"}).options["requester_pays"] is True


@pytest.mark.parametrize("prefix", ["s3", "client"])
def test_only_icebergs_own_settings_are_its_login(proxy, s3, tmp_path, prefix):
    login = {"client.access-key-id": "other", "client.secret-access-key": "other"}
    login |= {f"{prefix}.access-key-id": "lakekey", f"{prefix}.secret-access-key": "lakesecret"}
    lake = Iceberg(s3, tmp_path, **login)
    lake.create(series(range(3)), key="sensor_id", region="North America", endpoint="a sensor's")
    table = lake.load()
    table.io.properties["s3.endpoint"] = proxy.options()["endpoint_url"]
    proxy.gate = lambda request: None if "=lakekey/" in request.headers["Authorization"] else DENIED
    assert len(read_table(table)) == 3
    assert proxy.requests


def test_a_glue_catalog_is_found_again_in_its_region(s3, s3_server, tmp_path):
    settings = {"glue.region": "eu-west-1", "glue.endpoint": s3_server, "s3.endpoint": s3_server}
    login = {"glue.access-key-id": "someone", "glue.secret-access-key": "hunter22"}
    catalog = GlueCatalog("aws", warehouse=s3, **settings, **login, **{"s3.region": "us-east-1"})
    catalog.create_namespace(database := s3[-12:])
    table = catalog.create_table(f"{database}.t", series([0]).schema)
    table.append(series(range(3)))
    with distindex.build(table, tmp_path / "index", engine="local") as index:
        table.append(series([3]))
        index.refresh()
        assert len(index) == 4
        assert "hunter22" not in str(index.info())


@pytest.mark.parametrize(
    ("connection", "endpoint"),
    [
        ("BlobEndpoint=https://me.blob.core.windows.net/;SharedAccessSignature=sv=1&sig=x", "windows.net/"),
        ("blobendpoint=http://127.0.0.1:1/me;SharedAccessSignature=sv=1&sig=x", ":1/me"),
        (
            "AccountName=me;AccountKey=k==;EndpointSuffix=core.usgovcloudapi.net",
            "me.blob.core.usgovcloudapi.net",
        ),
    ],
)
def test_a_connection_string_gives_the_account_and_its_endpoint(connection, endpoint):
    found = delta_options(Store("az://b", {"connection_string": connection}))
    assert found["azure_storage_account_name"] == "me"
    assert found["azure_storage_endpoint"].endswith(endpoint)


def assert_plain(error, *secrets):
    text = "".join(traceback.format_exception(error))
    assert not [one for one in ("\x1b", "\\x1b", *secrets) if one in text]


@pytest.mark.azurite
def test_a_delta_table_on_azure_with_a_signature_and_no_account(azurite_server, tmp_path):
    from azure.storage.blob import generate_container_sas

    parts = dict(part.split("=", 1) for part in azurite_server["connection_string"].split(";"))

    def signed(days):
        expiry = datetime.now(UTC) + timedelta(days)
        sas = generate_container_sas(ACCOUNT, "data", parts["AccountKey"], permission="rl", expiry=expiry)
        return {"connection_string": f"BlobEndpoint={parts['BlobEndpoint']};SharedAccessSignature={sas}"}

    (lake := Delta(str(tmp_path))).create(series(range(3)))
    lake.delete("id = 1")
    copy = Store(f"az://data/{tmp_path.name}", azurite_server)
    for info in Store(lake.uri).list():
        copy.write(info.key, Store(lake.uri).read(info.key))
    for options in (azurite_server, signed(1)):
        assert read_table(copy.uri, storage_options=options)["id"].to_pylist() == [0, 2]
    expired = signed(-1)
    with pytest.raises(DistindexError) as caught:
        latest_delta(Store(copy.uri, expired))
    assert_plain(caught.value, expired["connection_string"].partition("sig=")[2][:8])


def test_a_refused_log_is_reported_without_colours_or_credentials(proxy, s3):
    (lake := Delta(s3)).create(series([0]))
    proxy.spoil("GET .*_delta_log/0.*json", "AccessDenied", float("inf"))
    login = {"key": "hunter2-key", "secret": "hunter2-secret", "token": "hunter2-token"}
    with pytest.raises(DistindexError, match=r"cannot read the Delta table.*403") as caught:
        read_table(lake.uri, storage_options=proxy.options(**login))
    assert_plain(caught.value, "hunter2")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("GET https://a/b?sv=1&sig=hunter2%3D&sp=r failed", {}),
        ("GET https://a/b?X-Amz-Security-Token=hunter2&X-Amz-Signature=hunter2 failed", {}),
        ("Authorization: Bearer hunter2 failed", {}),
        ("the key hunter2/+= failed", {"connection_string": "AccountName=me;AccountKey=hunter2/+="}),
        ("the signature hunter2/= failed", {"sas_token": "?sv=1&sig=hunter2%2F%3D"}),
        (
            "\x1b[31mpostgresql://me:hunter2/x@db\x1b[0m\n failed",
            {"catalog": {"uri": "postgresql://me:hunter2/x@db"}},
        ),
    ],
)
def test_secrets_are_hidden_however_they_are_spelled(text, options):
    plain = scrub(text, options)
    assert plain.isprintable()
    assert plain.endswith(" failed")
    assert "hunter2" not in plain
