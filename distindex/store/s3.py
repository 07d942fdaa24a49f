"""The S3 requests that s3fs makes in a way that does not suit us."""

from collections.abc import Iterator
from typing import Any


def objects_under(s3: Any, prefix: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """The path and details of each object whose path begins with `prefix`, which begins with the bucket.

    After an empty listing s3fs asks for the folder's bare name, which a role for ``folder/*`` may not do.
    """
    bucket, key, _ = s3.split_path(prefix)
    if key and prefix.endswith("/"):
        key = f"{key.rstrip('/')}/"
    request = {"Bucket": bucket, "Prefix": key, **s3.req_kw}
    while True:
        page = s3.call_s3("list_objects_v2", **request)
        token = page.get("NextContinuationToken")
        if "IsTruncated" not in page or (page["IsTruncated"] and not token):
            raise OSError("the server's answer is not a whole listing")
        for entry in page.get("Contents", ()):
            yield f"{bucket}/{entry['Key']}", {**entry, "size": entry["Size"], "type": "file"}
        if not page["IsTruncated"]:
            return
        request["ContinuationToken"] = token


def create(s3: Any, path: str, data: bytes, **headers: str) -> None:
    """Put an object unless it exists. An old botocore fails here, where s3fs would drop the condition."""
    bucket, key, _ = s3.split_path(path)
    s3.call_s3("put_object", Bucket=bucket, Key=key, Body=data, IfNoneMatch="*", **headers, **s3.req_kw)
