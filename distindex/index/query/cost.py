"""What a call cost."""

from dataclasses import dataclass, field

from distindex.store.mirrors import Traffic


@dataclass(frozen=True)
class Stats:
    """What a call cost, in total.

    Attributes
    ----------
    series_read : int
        Raw series (or windows) fetched and measured.
    bytes_read, requests : int
        Reads of the index's store. What the local cache or memory held is not counted.
    shards_searched : int
        Shards that at least one query had to enter.
    """

    series_read: int
    bytes_read: int
    requests: int
    shards_searched: int

    @classmethod
    def of(cls, cost: "Cost") -> "Stats":
        """The totals of a call's running cost. Searches call this themselves."""
        return cls(cost.traffic.series, cost.traffic.bytes, cost.traffic.requests, cost.searched.bit_count())


@dataclass
class Cost:
    """What a call has cost so far."""

    traffic: Traffic = field(default_factory=Traffic)
    searched: int = 0  # a bit for each shard

    def add(self, other: "Cost") -> None:
        self.traffic.add(other.traffic)
        self.searched |= other.searched
