"""An index's versions in the store: reading them, and committing one safely beside a vacuum."""

import logging
import re
from collections import defaultdict

from distindex.errors import CorruptError, DistindexError, ExpiredError, NotFoundError
from distindex.index.manifest import BUNDLE_NAME, FORMAT, OBJECT_NAME, RECEIPT, Bundle, Manifest
from distindex.store.checksums import damaged
from distindex.store.objects import ObjectInfo, Store
from distindex.store.versions import VersionLog

log = logging.getLogger(__name__)

#: How often a writer that lost a race plans again.
COMMIT_ATTEMPTS = 100
_OWN_KEY = re.compile(rf"shards/({BUNDLE_NAME})/({OBJECT_NAME}|{re.escape(RECEIPT)}|\.[0-9a-f]{{32}}\.tmp)")


class Catalog:
    def __init__(self, store: Store):
        self.store = store
        self.log = VersionLog(store, kind="index", format_version=FORMAT)

    def read(self, version: int) -> Manifest:
        record = self.log.read(version)
        try:
            return Manifest.from_json(record)
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError, OSError) as error:
            reason = str(error) if isinstance(error, ValueError) else f"{error!r:.200}"
            raise damaged(self.store.url(self.log.key(version)), reason) from None

    def _latest_number(self) -> int:
        if not (version := self.log.latest()):
            raise NotFoundError(f"there is no index at {self.store.uri}")
        return version

    def latest(self) -> Manifest:
        return self.read(self._latest_number())

    def newest_readable(self) -> tuple[int, Manifest | None]:
        """The latest version's number, and the newest manifest that is whole, so that damage can be mended."""
        latest = self._latest_number()
        for version in range(latest, 0, -1):
            try:
                return latest, self.read(version)
            except CorruptError as error:
                log.warning("%s", error)
        return latest, None

    def retained(self, version: int, newest: Manifest | None) -> Manifest:
        """A version that has not been vacuumed."""
        if newest is not None and version < newest.expired_below:
            raise ExpiredError(
                f"version {version} of {self.store.uri} was vacuumed; reopen the index to get its latest version"
            )
        return newest if newest is not None and newest.version == version else self.read(version)

    def explain_missing(self, version: int, error: NotFoundError) -> DistindexError:
        """Why an object of an open version is gone."""
        try:
            self.retained(version, self.newest_readable()[1])
        except DistindexError as reason:
            return reason
        return CorruptError(f"version {version} of the index is damaged: {error}")

    def folders(self) -> dict[str, dict[str, ObjectInfo]]:
        """The index's own objects under shards/, by bundle and name. Anything else there is not ours."""
        found: dict[str, dict[str, ObjectInfo]] = defaultdict(dict)
        for info in self.store.list("shards"):
            if match := _OWN_KEY.fullmatch(info.key):
                found[match[1]][match[2]] = info
        return dict(found)

    def usable(self, bundles: list[Bundle], condemned: list[str]) -> list[Bundle]:
        """Those that may be committed on top of the manifest that `condemned` came from.

        That manifest must have been read before this call. A vacuum up to it has either left a bundle on the
        list or finished deleting it, which the listing shows; a later vacuum makes the commit lose.
        """
        folders = self.folders() if bundles else {}

        def is_whole(bundle: Bundle) -> bool:
            there = folders.get(bundle.name, {})
            return all(
                name in there and there[name].size == size for name, (size, _) in bundle.objects.items()
            )

        return [bundle for bundle in bundles if bundle.name not in condemned and is_whole(bundle)]

    def commit(self, manifest: Manifest) -> bool:
        return self.log.commit(manifest.version, manifest.to_json())
