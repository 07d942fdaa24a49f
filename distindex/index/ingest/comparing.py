"""Compare a large folder with the files that an index lists, in tasks.

A task lists some subfolders, and compares the digest of each with the one in the summaries of the index's
lists. It opens only the lists of the folders that differ, and returns only the differences.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from distindex.engine import Engine
from distindex.engine.shuffle import batched
from distindex.index.format.coverage import FolderSummary, folder_of, listing_digest
from distindex.index.format.entries import IndexSettings
from distindex.index.format.lists import FileList, ListChain, Pointer
from distindex.index.format.manifest import fetch
from distindex.store.listing import Glob, ObjectInfo, children_on_disk, children_on_s3, walk_disk
from distindex.store.objects import Store
from distindex.tables import SourceFile
from distindex.tables.listing import may_matter

#: A task lists about this many files. A source with no more is compared without a task.
TASK_FILES = 20_000
#: Each folder that is listed by itself costs a request, so it must have this share of a task's files.
_LEAST_SHARE = 1 / 200


class Differences(NamedTuple):
    """How some folders differ from the index. A file that has changed is both `unknown` and `missing`."""

    unknown: list[ObjectInfo]  # objects that are not indexed, which need not be data
    missing: list[str]  # the paths of indexed files
    unchanged: list[ObjectInfo]  # one of the files that are as indexed, if there is any
    unlisted: list[str]  # the subfolders that were left to other tasks


class SourceFolder(NamedTuple):
    """A folder, or the part of it that a pattern matches."""

    store: Store
    pattern: Glob | None

    def objects(self, folder: str, is_deep: bool) -> tuple[list[ObjectInfo], list[str]]:
        """List a folder with all below it, or else without its subfolders, whose keys are returned too."""
        store, pattern = self
        wanted: Callable[[str], bool] = pattern.may_lead_to_a_match if pattern else bool
        stem = pattern.stem if pattern and not folder else ""
        below: list[str] = []
        with store.translating("list", folder):
            if is_deep and store.is_local:
                found = list(walk_disk(store.path(folder), folder, wanted))
            elif is_deep:
                found = store.list(folder, stem)
            elif store.is_local:
                found, below = children_on_disk(store.path(folder), folder, wanted)
            else:
                found, below = children_on_s3(store.filesystem, store.path(folder), folder, stem)
        return [info for info in found if not pattern or pattern.matches(info.key)], list(
            filter(wanted, below)
        )


class _Indexed(NamedTuple):
    """What every task is told of the index."""

    store: Store
    settings: IndexSettings
    lists: list[tuple[Pointer, int, list[FolderSummary] | None]]


def compare_folder(
    source: SourceFolder, index: Store, files: ListChain[SourceFile], settings: IndexSettings, engine: Engine
) -> Differences:
    """Return how a source differs from the `files` of an index."""
    indexed = _Indexed(index, settings, [(one.pointer, one.rows, one.summary) for one in files.lists])
    if len(files) <= TASK_FILES:
        return _compare(source, indexed, [""], True)
    counts: Counter[str] = Counter()  # the files at and below each folder
    for one in files.lists:
        for row in one.summary or ():
            counts.update(dict.fromkeys(_and_above(row.folder), row.files))
    subfolders = Counter(folder_of(folder) for folder in counts if folder)
    can_split = source.store.protocol in ("file", "s3") and len(files) - counts[""] <= TASK_FILES

    def is_split(folder: str) -> bool:
        least = TASK_FILES * max(1, _LEAST_SHARE * subfolders[folder])
        return can_split and subfolders[folder] > 0 and counts[folder] > least

    shared = engine.share(indexed)
    found = Differences([], [], [], [])
    folders = [""]
    while folders:
        calls = [(source, shared, [folder], False) for folder in folders if is_split(folder)]
        others = [folder for folder in folders if not is_split(folder)]
        sizes = (max(counts[folder], _LEAST_SHARE * TASK_FILES) for folder in others)
        calls += [(source, shared, some, True) for some in batched(others, sizes, TASK_FILES)]
        folders = []
        for result in engine.map(_compare, calls):
            found.unknown.extend(result.unknown)
            found.missing.extend(result.missing)
            found.unchanged.extend(result.unchanged)
            folders += result.unlisted
        if not all(folder.rpartition("/")[2] for folder in folders):  # such a one cannot be listed by itself
            return _compare(source, indexed, [""], True)
    return found


def _and_above(folder: str) -> Iterator[str]:
    yield folder
    while folder:
        yield (folder := folder_of(folder))


def _compare(source: SourceFolder, indexed: _Indexed, folders: list[str], is_deep: bool) -> Differences:
    """A task: compare some folders with all that is below them, or else one without its subfolders."""
    listings = [source.objects(folder, is_deep) for folder in folders]
    unlisted = [folder for _, below in listings for folder in below]
    taken, left = set(folders), set(unlisted)

    def is_taken(folder: str) -> bool:
        return not taken.isdisjoint(_and_above(folder)) and left.isdisjoint(_and_above(folder))

    listed = defaultdict(list)
    for info in (info for objects, _ in listings for info in objects):
        folder, _, name = info.key.rpartition("/")
        if not name.startswith((".", "_")):
            listed[folder].append(info)
    digests: Counter[str] = Counter()
    for row in (row for _, _, summary in indexed.lists for row in summary or () if is_taken(row.folder)):
        digests[row.folder] += int(row.digest, 16)
    changed = {
        folder
        for folder in listed.keys() | digests.keys()
        if listing_digest((one.key, one.size, one.tag) for one in listed[folder]) != digests[folder] % 2**64
    }
    known = {file for file in _indexed_files(indexed, changed) if is_taken(folder_of(file[0]))}
    unknown = []
    unchanged = [some[0] for folder, some in listed.items() if some and folder not in changed]
    own = f"{indexed.store.uri}/"
    for info in (info for folder in changed for info in listed[folder]):
        if (file := (info.key, info.size, info.tag)) in known:
            known.remove(file)
            unchanged.append(info)
        elif may_matter(info) and not source.store.url(info.key).startswith(own):
            unknown.append(info)
    return Differences(unknown, [path for path, _, _ in known], unchanged[:1], unlisted)


def _indexed_files(indexed: _Indexed, folders: Collection[str]) -> Iterator[tuple[str, int, str]]:
    """Yield the path, size and tag of the files in these folders, and of all those that no summary counts."""
    for pointer, rows, summary in indexed.lists:
        if summary is None or any(row.folder in folders for row in summary):
            [data] = fetch(indexed.store, [pointer])
            files = FileList(pointer, rows, data, indexed.store.url(pointer.key), indexed.settings)
            found = zip(files.names("path"), *files.columns("size", "tag").to_pydict().values(), strict=True)
            yield from (file for file in found if summary is None or folder_of(file[0]) in folders)
