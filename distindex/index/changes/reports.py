"""What an append, a deletion, a compaction or an erasure did."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Appended:
    """What an append did.

    Attributes
    ----------
    version : int
        The index's version afterwards.
    added : int
        Series or windows, as ``len`` counts them. 0 if an append with the same `key` had landed before.
    skipped : int
        Bad rows left out, where the index was built with ``on_bad="skip"``.
    """

    version: int
    added: int
    skipped: int


@dataclass(frozen=True)
class Deleted:
    """What a deletion did.

    Attributes
    ----------
    version : int
        The index's version afterwards; the same as before if no series passed the filter.
    deleted : int
        Series or windows, as ``len`` counts them.
    """

    version: int
    deleted: int


@dataclass(frozen=True)
class Compacted:
    """What a compaction did.

    Attributes
    ----------
    version : int
        The index's version afterwards; the same as before if no shard had lost enough.
    rewritten : int
        The shards that were replaced.
    """

    version: int
    rewritten: int


@dataclass(frozen=True)
class Erased:
    """What an erasure did.

    Attributes
    ----------
    version : int
        The index's version afterwards, which is the only content that is left.
    deleted : int
        As for `Deleted`.
    objects : int
        Those that were deleted or overwritten.
    """

    version: int
    deleted: int
    objects: int
