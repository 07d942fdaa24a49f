"""Build the signals of a large lake in *stages*, so that the driver plans only a few partitions at a time.

A plan holds a few hundred bytes for each part. So the first stage is built as if it were the whole source,
and each of the others is added as a refresh would add it, from an excerpt. Where no excerpt will do, as if
the partitions do not follow each other in time, all that is left is planned at once.
"""

import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace

from distindex.index.format.lists import BundleList, FileList, ListChain, updated_lists
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.excerpts import is_large, place_column
from distindex.index.ingest.source import SourceChanges
from distindex.tables import Dataset, SourceFile

#: A source with fewer readings than this is planned at once.
STAGED_READINGS = 1 << 28
#: A stage has about this many parts, going by those before it.
STAGE_PARTS = 1 << 17
#: It has at least this many partitions, since an excerpt also takes in a few of the stage before.
FEWEST_PARTITIONS = 8


def needs_stages(dataset: Dataset, draft: Manifest) -> bool:
    """Return whether a draft is of a first build that is worth staging."""
    layout = draft.settings.layout
    return (
        draft.operation == "build"
        and bool(draft.settings.across and dataset.partition_columns)
        and draft.source.location is not None
        and place_column(layout) == "partition"
        and dataset.rows * layout.row_readings >= STAGED_READINGS
        and is_large(dataset.files, ())
    )


def in_stages(
    dataset: Dataset,
    draft: Manifest,
    assemble: Callable[[Dataset, Manifest], Manifest],
    amend: Callable[[SourceChanges, Manifest], Manifest],
) -> Manifest:
    """Return `draft` with its bundles. The functions are those with which a `Committer` builds and adds."""
    pieces = dataset.whole_files()
    numbers = {file.path: number for number, file in enumerate(dataset.files)}
    by_partition: dict[str, list[SourceFile]] = {}
    for file in dataset.files:
        by_partition.setdefault(file.partition, []).append(file)
    partitions = list(by_partition.values())

    def opened(files: Sequence[SourceFile]) -> Dataset:
        return dataset.of_pieces([pieces[at] for at in sorted(numbers[file.path] for file in files)])

    def stage(first: int, count: int) -> Dataset:
        return opened([file for files in partitions[first : first + count] for file in files])

    done = FEWEST_PARTITIONS
    built = assemble(stage(0, done), draft)
    given = secrets.token_hex(8), draft.settings, False  # these lists are never stored
    source = replace(draft.source, files=updated_lists(FileList, dataset.files, ListChain([]), *given))
    built = replace(
        built, source=source, bundles=updated_lists(BundleList, built.bundles, ListChain([]), *given)
    )
    while done < len(partitions) and isinstance(built.bundles, ListChain):  # a plan of the whole gives a list
        assert built.joined is not None
        count = max(FEWEST_PARTITIONS, STAGE_PARTS * done // max(built.joined.parts, 1))
        built = amend(SourceChanges(source, stage(done, count), [], opened), built)
        done += count
    return replace(built, source=draft.source, bundles=list(built.bundles))
