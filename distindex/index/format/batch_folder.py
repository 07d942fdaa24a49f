"""The folder that a batch or a self-join writes: whose it is, which parts it has, and whether it is whole."""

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
    return hex_checksum(json.dumps(value, sort_keys=True).encode())


def part_name(number: int, content: str) -> str:
    """`content` is the `digest` of all that decides it."""
    return f"part-{number:08d}-{content}.parquet"


def _record(output: Store) -> dict[str, Any]:
    return unseal(output.read(RECORD), output.url(RECORD))


def earlier_search(output: Store, name: str) -> str | None:
    """What the folder's earlier run recorded of its search under this name, if that can be read."""
    try:
        return str(_record(output)["search"][name])
    except (NotFoundError, StoreError, KeyError):  # which `claim` reports, where it matters
        return None


def _refusal(output: Store, earlier: dict[str, Any], record: dict[str, Any]) -> str | None:
    """Why the folder's earlier run is not this one, if it is not."""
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
    """Make the folder this run's, and return the parts that are already there."""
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
            refusal = _refusal(output, _record(output), record) or refusal
        if refusal:
            raise AlreadyExistsError(f"{refusal}; use another folder, or mode 'overwrite' to replace them")
    if FINISHED in keys and parts != set(names):
        output.delete([FINISHED])
    output.delete(stale)
    output.write(RECORD, seal(record))
    return parts & set(names)


def mark_whole(output: Store, names: list[str]) -> None:
    if {info.key for info in output.list() if _PART.fullmatch(info.key)} != set(names):
        output.delete([FINISHED])  # the rival's, which this run's parts have made untrue
        raise StoreError(f"another batch wrote to {output.uri} during this one; give each its own folder")
    output.write(FINISHED, b"")
