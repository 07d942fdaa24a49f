"""Translate storage settings between fsspec and the table libraries, so that the user gives them once."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from distindex.store.listing import bucket_region
from distindex.store.objects import Store

#: What s3fs, botocore, deltalake, Arrow and PyIceberg call each setting. A later name overrides an earlier.
_S3_NAMES = {
    "key": (
        *("key", "username", "aws_access_key_id", "access_key_id", "access_key"),
        *("client.access-key-id", "s3.access-key-id"),
    ),
    "secret": (
        *("secret", "password", "aws_secret_access_key", "secret_access_key", "secret_key"),
        *("client.secret-access-key", "s3.secret-access-key"),
    ),
    "token": ("token", "aws_session_token", "session_token", "client.session-token", "s3.session-token"),
    "profile": ("profile", "aws_profile", "client.profile-name", "s3.profile-name"),
    "endpoint_url": (
        *("endpoint_url", "aws_endpoint_url", "aws_endpoint", "endpoint"),
        *("s3.endpoint", "endpoint_override"),
    ),
    "region_name": ("region_name", "aws_region", "region", "client.region", "s3.region"),
    "anon": ("anon", "aws_skip_signature", "skip_signature", "s3.anonymous", "anonymous"),
    "requester_pays": ("requester_pays", "aws_request_payer", "request_payer", "s3.requester-pays-enabled"),
}
_S3_LOGIN = ("key", "secret", "token", "anon", "profile")
_AZURE = ("az", "abfs", "abfss")
_AZURE_NAMES = ("account_name", "account_key", "sas_token", "tenant_id", "client_id", "client_secret")
_CONNECTION_PARTS = {"accountname": "account_name", "accountkey": "account_key"} | {
    "sharedaccesssignature": "sas_token",
    "blobendpoint": "endpoint",
}


def _s3_settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the S3 settings in any library's options, under s3fs's names."""
    nested = {**options.get("config_kwargs", {}), **options.get("client_kwargs", {})}
    given = {str(name).lower(): value for name, value in {**options, **nested}.items() if value}
    found = {ours: given[name] for ours, names in _S3_NAMES.items() for name in names if name in given}
    for switch in ("anon", "requester_pays"):
        if str(found.pop(switch, "")).lower() in ("true", "1"):
            found[switch] = True
    if "://" not in found.get("endpoint_url", "://"):
        found["endpoint_url"] = f"{given.get('scheme', 'https')}://{found['endpoint_url']}"
    return found


def store_of(uri: str, options: Mapping[str, Any] | None, own: Mapping[str, Any] | None) -> Store:
    """Return a table's store, with the `own` settings of its library's object. On S3 those come first."""
    store = Store(uri, options)
    # Among a catalog's properties, these words are its own login.
    own = {
        name: value for name, value in (own or {}).items() if name not in ("token", "username", "password")
    }
    if store.protocol in _AZURE:
        iceberg = {f"adls.{name.replace('_', '-')}": name for name in (*_AZURE_NAMES, "connection_string")}
        return Store(uri, {iceberg[name]: own[name] for name in iceberg if name in own} | store.options)
    if store.protocol != "s3" or not (theirs := _s3_settings(own)):
        return store
    replaced = {*theirs, *(_S3_LOGIN if theirs.keys() & {"key", "anon", "profile"} else ())}
    names = {name for ours in replaced for name in _S3_NAMES[ours]}
    kept = {name: value for name, value in store.options.items() if name not in names}
    client = {name: value for name, value in kept.get("client_kwargs", {}).items() if name not in names}
    if "region_name" in theirs:
        client["region_name"] = theirs.pop("region_name")
    return Store(uri, kept | theirs | {"client_kwargs": client})


def _for_s3(store: Store) -> dict[str, Any]:
    """Return deltalake's options for S3. botocore finds any that are missing, so that log and data use one
    identity.
    """
    import botocore.session

    options = store.options
    found = _s3_settings(options)
    session = botocore.session.Session(profile=options.get("profile"))
    if not found.keys() & {"key", "anon"} and (credentials := session.get_credentials()):
        keys = credentials.get_frozen_credentials()
        found |= {"key": keys.access_key, "secret": keys.secret_key, "token": keys.token}
    endpoint = (
        found.get("endpoint_url")
        or os.environ.get("AWS_ENDPOINT_URL_S3")
        or os.environ.get("AWS_ENDPOINT_URL")
        or session.get_scoped_config().get("endpoint_url")
    )
    region = found.get("region_name") or os.environ.get("AWS_REGION") or session.get_config_variable("region")
    is_directory_bucket = not endpoint and store.root.partition("/")[0].endswith("--x-s3")
    if not is_directory_bucket:  # botocore follows a redirect to the bucket's region, and deltalake does not
        unsigned = Store(store.uri, options | {"anon": True})
        region = bucket_region(unsigned.filesystem, unsigned.path()) or region
    return {
        "aws_access_key_id": found.get("key"),
        "aws_secret_access_key": found.get("secret"),
        "aws_session_token": found.get("token"),
        "aws_skip_signature": found.get("anon"),
        "aws_endpoint_url": endpoint,
        "aws_region": region or "us-east-1",
        "aws_request_payer": found.get("requester_pays"),
        "aws_s3_express": is_directory_bucket,
        "allow_http": str(endpoint).startswith("http://"),
        "allow_invalid_certificates": options.get("client_kwargs", {}).get("verify") is False,
    }


def _for_azure(options: Mapping[str, Any]) -> dict[str, Any]:
    connection = options.get("connection_string") or os.environ.get("AZURE_STORAGE_CONNECTION_STRING", "")
    pairs = (part.partition("=") for part in connection.split(";"))
    parts = {name.strip().lower(): value for name, _, value in pairs}
    found = {ours: parts.get(name) for name, ours in _CONNECTION_PARTS.items()}
    found |= {name: options[name] for name in _AZURE_NAMES if options.get(name)}
    if endpoint := found["endpoint"]:
        # A SAS string names no account. That is the endpoint's path on an emulator, and else begins its host.
        url = urlsplit(endpoint)
        found["account_name"] = found["account_name"] or url.path.strip("/") or url.netloc.partition(".")[0]
    elif suffix := parts.get("endpointsuffix"):
        found["endpoint"] = f"https://{found['account_name']}.blob.{suffix}"
    return {f"azure_storage_{name}": value for name, value in found.items()} | {
        "azure_skip_signature": options.get("anon"),
        "allow_http": str(found["endpoint"]).startswith("http://"),
    }


def _for_gcs(options: Mapping[str, Any]) -> dict[str, Any]:
    token = options.get("token")
    is_file = isinstance(token, str) and os.path.isfile(token)
    return {"google_application_credentials": is_file and token, "google_skip_signature": token == "anon"}


def delta_options(store: Store) -> dict[str, str]:
    """Return a store's options as deltalake takes them."""
    if store.protocol == "s3":
        found = _for_s3(store)
    elif store.protocol in _AZURE:
        found = _for_azure(store.options)
    else:
        found = _for_gcs(store.options) if store.protocol in ("gs", "gcs") else {}
    return {name: "true" if value is True else str(value) for name, value in found.items() if value}
