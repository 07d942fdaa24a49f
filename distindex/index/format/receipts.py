"""A bundle's receipt: its entry, which is written last, so that a later run can tell that it was finished."""

from distindex.index.format import format2
from distindex.index.format.damage import decoding
from distindex.index.format.entries import RECEIPT, Bundle, Settings
from distindex.index.format.entry_checks import check_bundle
from distindex.index.format.tops import joined_tops
from distindex.store.checksums import seal, unseal
from distindex.store.objects import Store


def read_receipt(store: Store, key: str, settings: Settings) -> Bundle:
    url = store.url(key)
    record = unseal(store.read(key), url)
    with decoding(url):
        bundle = format2.read_bundle(record)
        check_bundle(bundle, settings)
        joined_tops([one.top for one in bundle.shards], [one.count for one in bundle.shards], settings.width)
    return bundle


def write_receipt(store: Store, bundle: Bundle) -> None:
    store.write(bundle.key(RECEIPT), seal(format2.write_bundle(bundle)))
