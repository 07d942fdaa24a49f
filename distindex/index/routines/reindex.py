"""The nightly routine: refresh, compact, verify what is new, repair what is damaged, vacuum, and report."""

import json
import logging
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from typing import Any

from distindex.errors import CorruptError, DistindexError, NotFoundError, StoreError
from distindex.index import opening
from distindex.limits import true_or_false
from distindex.store.objects import Store

log = logging.getLogger(__name__)

FORMAT = 1


def _verified_earlier(report: Store, uri: str) -> int | None:
    """Return the version through which the previous report says that this index was verified."""
    with suppress(NotFoundError, ValueError, LookupError, TypeError):
        earlier = json.loads(report.read())
        version = earlier["verified_through"]
        if earlier["index"] == uri and type(version) is int and version > 0:
            return version
    return None


def reindex(
    uri: str,
    report_uri: str | None,
    *,
    source: Any = None,
    on_bad: str | None = None,
    max_skipped: int | float | str | None = None,
    retain: timedelta,
    grace: timedelta,
    verify_all: bool,
    storage_options: Mapping[str, Any] | None,
    engine: str,
    progress: bool | None,
) -> dict[str, Any]:
    """Run the steps in order, stop at the first that fails, and return the report.

    The report is written before the first change as well as at the end. The next run reads it, so shards
    that a killed or failed run committed are still verified before a vacuum removes what they replaced.
    """
    verify_all = true_or_false("verify_all", verify_all)
    target = None if report_uri is None else Store(report_uri, storage_options)
    started = time.monotonic()
    name = Store(uri).uri
    report: dict[str, Any] = {
        "format": FORMAT,
        "index": name,
        "status": "running",
        "step": "open",
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "verified_through": target and _verified_earlier(target, name),
    }

    def save(**news: Any) -> None:
        report.update(news, seconds=round(time.monotonic() - started, 1))
        if target is not None:
            target.write("", json.dumps(report, indent=2).encode() + b"\n")

    try:
        with opening.open(uri, storage_options=storage_options, engine=engine, progress=progress) as index:
            since = min(report["verified_through"] or index.version, index.version)
            save(step="refresh", verified_through=since)
            if source is not None or index.source is not None:
                refreshed = index.refresh(source, on_bad=on_bad, max_skipped=max_skipped)
                report["refresh"] = asdict(refreshed)
                # An operator can alert on these fields about skipped data.
                report["complete"] = not (refreshed.skipped_share or refreshed.set_aside)
                report["skipped_share"] = refreshed.skipped_share
                report["set_aside"] = list(refreshed.set_aside)
            save(step="compact")
            with suppress(CorruptError):  # the next step reports the damage, and the next run compacts
                report["compact"] = asdict(index.compact())
            save(step="verify")
            try:
                verified = index.verify(since=None if verify_all else since)
            except CorruptError as damage:
                log.warning("%s", damage)
                save(step="repair", damage=str(damage))
                repaired = index.repair(since=None if verify_all else since)
                save(step="verify", repair=asdict(repaired))
                verified = index.verify(since=since)
            save(step="vacuum", verify=asdict(verified), verified_through=index.version)
            vacuumed = index.vacuum(retain=retain, grace=grace, dry_run=False)
    except BaseException as error:
        # Only our own messages are known to hold no secret.
        reason = str(error) if isinstance(error, DistindexError) else type(error).__name__
        with suppress(StoreError, NotFoundError):
            save(status="failed", error=reason)
        raise
    save(status="ok", step="done", vacuum=asdict(vacuumed))
    return report
