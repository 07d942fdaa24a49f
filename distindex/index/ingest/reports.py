"""What a refresh, a rebuild or a repair did."""

from dataclasses import asdict, dataclass, replace
from typing import Any, cast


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
    # These are not fields, because programs unpack a report and compare it as its five counts.
    skipped_share = 0.0
    set_aside = cast(tuple[str, ...], ())

    def to_dict(self) -> dict[str, Any]:
        """The counts, and the losses if there are any."""
        if not (self.skipped_share or self.set_aside):
            return asdict(self)
        return asdict(self) | {"skipped_share": self.skipped_share, "set_aside": self.set_aside}

    def __repr__(self) -> str:
        return f"Refreshed({', '.join(f'{name}={value!r}' for name, value in self.to_dict().items())})"


def with_losses(report: Refreshed, skipped_share: float, set_aside: tuple[str, ...]) -> Refreshed:
    copy = replace(report)
    vars(copy).update(skipped_share=skipped_share, set_aside=set_aside)
    return copy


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
