"""The output folder of a batch kNN or a self-join, which an interrupted run can resume.

It holds a record of the search, a Parquet file for each finished part, and a marker once all parts are
there. A part's name includes a digest of its inputs, so a later run knows which parts it can keep.
"""

import json
import re
from typing import Any

from distindex.errors import AlreadyExistsError, NotFoundError, StoreError
from distindex.store.checksums import hex_checksum, seal, unseal
from distindex.store.objects import Store

FORMAT = 1
#: Parquet readers pass over names that begin with an underscore.
RECORD = "_batch.json"
FINISHED = "_SUCCESS"
_PART = re.compile(r"part-\d{8,}-[0-9a-f]{16}\.parquet")


def digest(value: Any) -> str:
    """Return the checksum of a value's canonical JSON."""
    return hex_checksum(json.dumps(value, sort_keys=True).encode())


def part_name(number: int, content: str) -> str:
    """Return a part's file name. `content` is the `digest` of everything that determines its rows."""
    return f"part-{number:08d}-{content}.parquet"


def _read_record(output: Store) -> dict[str, Any]:
    return unseal(output.read(RECORD), output.url(RECORD))


def earlier_search(output: Store, name: str) -> str | None:
    """Return one member of the search that an earlier run recorded, or None if it is unreadable."""
    try:
        return str(_read_record(output)["search"][name])
    except (NotFoundError, StoreError, KeyError):  # which `claim` reports, where it matters
        return None


def _refusal(output: Store, earlier: dict[str, Any], record: dict[str, Any]) -> str | None:
    """Return how the folder's earlier run differs from this one, or None if it does not."""
    if earlier.get("format") != FORMAT:
        return f"{output.uri} holds a batch in format {earlier.get('format')}"
    if earlier["kind"] != record["kind"]:
        return f"{output.uri} holds the results of a {earlier['kind']}"
    before = earlier["search"]
    now = record["search"]
    reasons = {
        "index": f"version {earlier['version']} of {earlier['index']} (give that version to finish it)",
        "where": "another filter",
        "among": "another filter of neighbours",
        "layout": "other columns of the queries",
    }
    differing = [name for name in now | before if before.get(name) != now.get(name)]
    changed = [reasons.get(name, f"{name} = {before.get(name)}") for name in differing]
    if earlier.get("queries") != record.get("queries"):
        changed.append("other files of queries")
    return f"{output.uri} holds results for {', '.join(changed)}" if changed else None


def claim(output: Store, record: dict[str, Any], names: list[str], overwrite: bool) -> set[str]:
    """Take the folder for the run that `record` describes, and return those of `names` that exist.

    Results of another run are refused, or deleted if `overwrite`.
    """
    keys = {info.key for info in output.list()}
    parts = set(filter(_PART.fullmatch, keys))
    if foreign := sorted(key for key in keys - parts if not key.startswith(("_", "."))):
        raise AlreadyExistsError(
            f"{output.url(foreign[0])} is no part of a batch; give a new or empty folder"
        )
    stale = sorted(parts - set(names))
    if not overwrite:
        refusal = f"{output.url(stale[0])} belongs to another batch" if stale else None
        if RECORD in keys and parts:
            refusal = _refusal(output, _read_record(output), record) or refusal
        if refusal:
            raise AlreadyExistsError(f"{refusal}; use another folder, or mode 'overwrite' to replace them")
    if FINISHED in keys and parts != set(names):
        output.delete([FINISHED])
    output.delete(stale)
    output.write(RECORD, seal(record))
    return parts & set(names)


def mark_whole(output: Store, names: list[str]) -> None:
    """Write the marker of success, after checking that the folder holds exactly the parts `names`."""
    if {info.key for info in output.list() if _PART.fullmatch(info.key)} != set(names):
        output.delete([FINISHED])  # the other run's marker, which this run's parts have made untrue
        raise StoreError(f"another batch wrote to {output.uri} during this one; give each its own folder")
    output.write(FINISHED, b"")
