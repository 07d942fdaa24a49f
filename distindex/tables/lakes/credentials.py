"""Translate storage settings between fsspec and the table libraries, so that the user gives them once."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from distindex.store.objects import Store

#: What s3fs, botocore, deltalake, PyIceberg and Arrow call each setting.
_S3_NAMES = {
    "key": ("key", "username", "aws_access_key_id", "access_key_id", "s3.access-key-id", "access_key"),
    "secret": (
        *("secret", "password", "aws_secret_access_key", "secret_access_key"),
        *("s3.secret-access-key", "secret_key"),
    ),
    "token": ("token", "aws_session_token", "session_token", "s3.session-token"),
    "endpoint_url": (
        *("endpoint_url", "aws_endpoint_url", "aws_endpoint", "endpoint"),
        *("s3.endpoint", "endpoint_override"),
    ),
    "region_name": ("region_name", "aws_region", "region", "s3.region"),
    "anon": ("anon", "aws_skip_signature", "skip_signature", "s3.anonymous", "anonymous"),
}
_AZURE_NAMES = ("account_name", "account_key", "sas_token", "tenant_id", "client_id", "client_secret")
_CONNECTION_PARTS = {"AccountName": "account_name", "AccountKey": "account_key"} | {
    "SharedAccessSignature": "sas_token",
    "BlobEndpoint": "endpoint",
}


def _s3_settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the S3 settings in any library's options, under s3fs's names."""
    nested = {**options.get("config_kwargs", {}), **options.get("client_kwargs", {})}
    given = {str(name).lower(): value for name, value in {**options, **nested}.items() if value}
    found = {ours: given[name] for ours, names in _S3_NAMES.items() for name in names if name in given}
    if str(found.pop("anon", "")).lower() == "true":
        found["anon"] = True
    if "://" not in found.get("endpoint_url", "://"):
        found["endpoint_url"] = f"{given.get('scheme', 'https')}://{found['endpoint_url']}"
    return found


def store_of(uri: str, options: Mapping[str, Any] | None, own: Mapping[str, Any] | None) -> Store:
    """Return a table's store. On S3, the `own` settings of its library's object override `options`."""
    store = Store(uri, options)
    # Among a catalog's properties, these words are its own login.
    own = {
        name: value for name, value in (own or {}).items() if name not in ("token", "username", "password")
    }
    if store.protocol != "s3" or not (theirs := _s3_settings(own)):
        return store
    replaced = {*theirs, *(("key", "secret", "token", "anon") if theirs.keys() & {"key", "anon"} else ())}
    names = {name for ours in replaced for name in _S3_NAMES[ours]}
    kept = {name: value for name, value in store.options.items() if name not in names}
    client = {name: value for name, value in kept.get("client_kwargs", {}).items() if name not in names}
    if "region_name" in theirs:
        client["region_name"] = theirs.pop("region_name")
    return Store(uri, kept | theirs | {"client_kwargs": client})


def _for_s3(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return deltalake's options for S3. botocore finds any that are missing, so that log and data use one
    identity.
    """
    import botocore.session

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
    return {
        "aws_access_key_id": found.get("key"),
        "aws_secret_access_key": found.get("secret"),
        "aws_session_token": found.get("token"),
        "aws_skip_signature": found.get("anon"),
        "aws_endpoint_url": endpoint,
        "aws_region": region or "us-east-1",
        "allow_http": str(endpoint).startswith("http://"),
        "allow_invalid_certificates": options.get("client_kwargs", {}).get("verify") is False,
    }


def _for_azure(options: Mapping[str, Any]) -> dict[str, Any]:
    parts = dict(
        part.split("=", 1) for part in options.get("connection_string", "").split(";") if "=" in part
    )
    found = {ours: parts.get(name) for name, ours in _CONNECTION_PARTS.items()}
    found |= {name: options[name] for name in _AZURE_NAMES if name in options}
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
        found = _for_s3(store.options)
    elif store.protocol in ("az", "abfs", "abfss"):
        found = _for_azure(store.options)
    else:
        found = _for_gcs(store.options) if store.protocol in ("gs", "gcs") else {}
    return {name: "true" if value is True else str(value) for name, value in found.items() if value}
