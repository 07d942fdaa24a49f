"""What a refresh, a rebuild or a repair did."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True, repr=False)
class Refreshed:
    """What a refresh or a rebuild did.

    Attributes
    ----------
    version : int
        The index's version afterwards; the same as before if nothing had changed.
    built, reused, dropped : int
        Shards. Those that an interrupted run had finished count as reused.
    skipped : int
        Bad rows left out of the shards that are new in this version.
    skipped_share : float
        The share of the new and changed files' rows that was skipped or set aside.
    set_aside : tuple of str
        The files that cannot be read, and so are not in this version.
    """

    version: int
    built: int
    reused: int
    dropped: int
    skipped: int
    skipped_share: float = 0.0
    set_aside: tuple[str, ...] = ()

    def counts(self) -> dict[str, int]:
        """The fields up to `skipped`."""
        return {name: getattr(self, name) for name in ("version", "built", "reused", "dropped", "skipped")}

    def to_dict(self) -> dict[str, Any]:
        """The counts, and the other fields if anything was left out."""
        return asdict(self) if self.skipped_share or self.set_aside else self.counts()

    def __repr__(self) -> str:
        return f"Refreshed({', '.join(f'{name}={value!r}' for name, value in self.to_dict().items())})"


@dataclass(frozen=True)
class Repaired:
    """What a repair did.

    Attributes
    ----------
    version : int
        The index's version afterwards; the same as before if nothing was damaged.
    repaired : int
        The damaged shards that were built again.
    """

    version: int
    repaired: int
