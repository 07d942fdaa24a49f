"""The codec as its callers see it: opaque bytes in pages, which are scanned, counted and verified."""

import numpy as np
import pytest

from distindex.search import codec
from distindex.search.bases import spectrum
from distindex.search.candidates import Thresholds
from distindex.search.distances import prepared
from distindex.search.dstree import pyramids, segment_widths
from distindex.search.tally import ESTIMATE, make_grid
from tests import naive

COUNT, LENGTH = 5000, 100
WIDTHS = segment_widths(LENGTH)
QUERY = naive.walks(1, LENGTH, seed=1)


@pytest.fixture(scope="module")
def encoded():
    """A shard, and its series in the order of their positions."""
    series = naive.walks(COUNT, LENGTH)
    shard = codec.encode_series(
        series.__getitem__, COUNT, LENGTH, extremes=None, leaf_size=100, transform="dft"
    )
    return shard, series[shard.order]


def with_pages(shard, present):
    """The shard as a worker holds it, with garbage in the pages that it has not fetched."""
    sizes = np.diff(codec.page_edges(shard.codes.ends, COUNT, 0))
    data = np.where(present.ravel().repeat(sizes), shard.codes.data, np.uint8(255))
    data.flags.writeable = False
    codes = shard.codes._replace(data=data, present=present)
    allowed = codec.lane_masks(np.ones(COUNT, bool))
    return codec.CodedShard(shard.tree, codes, shard.basis, shard.transform, allowed)


def test_the_stated_sizes_are_those_of_an_encoded_shard(encoded):
    codes = encoded[0].codes
    edges = codec.page_edges(codes.ends, COUNT, 0)
    assert len(edges) - 1 == codes.present.size == codec.page_count(len(codes.ends) - 1, COUNT)
    assert edges[-1] == len(codes.data) <= codec.max_code_bytes(COUNT, LENGTH)
    assert codes.boxes.shape == codec.box_shape(COUNT)
    assert codec.stages_fit(codes.ends.tolist(), LENGTH)
    assert not any(
        codec.stages_fit(ends, LENGTH) for ends in ([0, 32], [0, 16, 16], [0, 16, 40], [0, 16, 128])
    )


def test_a_scan_that_is_given_the_pages_it_asks_for_finds_the_nearest(encoded):
    shard, series = encoded
    query = prepared(QUERY, True)
    asked = (WIDTHS, spectrum(query, "dft"), pyramids(query, WIDTHS), np.arange(1), np.empty((0, 3), int))
    true = naive.distances(series, QUERY[0])
    thresholds = Thresholds.nearest(3, np.full(1, np.inf))
    present = np.zeros_like(shard.codes.present)
    while (
        scan := codec.scan_codes(with_pages(shard, present), *asked, thresholds, 4096)
    ).outcome != codec.DONE:
        assert scan.outcome == codec.PAGES_MISSING
        assert (scan.missing & ~present).any()
        assert thresholds.limit[0] >= np.sort(true)[2]
        present |= scan.missing
    assert set(true.argsort()[:3]) <= set(scan.candidates["address"])


def test_a_tally_names_its_missing_pages_and_then_counts_every_series(encoded):
    shard, _ = encoded
    asked = (spectrum(prepared(QUERY, True), "dft"), make_grid(np.linspace(0, 20, 5)), (0.0, 20.0), 0.0, True)
    present = np.zeros_like(shard.codes.present)
    assert codec.tally_codes(with_pages(shard, present), *asked)[2][0].all()
    tally, undecided, missing = codec.tally_codes(with_pages(shard, ~present), *asked)
    assert missing is None
    assert tally[ESTIMATE].sum() + len(undecided) == COUNT


def test_codes_are_verified_against_their_own_series_only(encoded):
    shard, raw = encoded
    series = prepared(raw, True)

    def failed(series):
        return set(codec.failed_checks(shard.codes, shard.basis, "dft", series, np.arange(COUNT)))

    assert failed(series) == set()
    assert failed(series[::-1]) == {"codes", "boxes"}
