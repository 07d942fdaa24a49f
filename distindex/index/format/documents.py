"""Manifests and receipts to and from JSON, in whichever format fits.

A version is written in the oldest format that holds all of it, so older releases read it while they can.
"""

from distindex.index.format import format1, format2
from distindex.index.format.damage import decoding
from distindex.index.format.format1 import Record
from distindex.index.format.manifest import Bundle, Manifest, Settings
from distindex.index.format.manifest_checks import check_bundle, check_manifest

_READERS = {1: format1.read_manifest, 2: format2.read_manifest}
NEWEST_FORMAT = max(_READERS)


def read_manifest(record: Record, url: str) -> Manifest:
    """A manifest, refused as damaged unless it agrees with itself."""
    with decoding(url):
        manifest = _READERS[record["format"]](record)
        check_manifest(manifest)
    return manifest


def format_of(manifest: Manifest) -> int:
    return 2 if format2.is_needed(manifest) else 1


def write_manifest(manifest: Manifest) -> Record:
    return format1.write_manifest(manifest) if format_of(manifest) == 1 else format2.write_manifest(manifest)


def read_receipt(record: Record, settings: Settings, url: str) -> Bundle:
    with decoding(url):
        bundle = format2.read_bundle(record)
        check_bundle(bundle, settings)
    return bundle


def write_receipt(bundle: Bundle) -> Record:
    return format2.write_bundle(bundle)


def settings_record(settings: Settings) -> Record:
    """Settings as JSON, which for those of format 1 is what that format stores."""
    return format2.write_settings(settings)
