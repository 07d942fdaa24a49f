import numpy as np
import pytest

from distindex.store import records
from distindex.store.cache import Traffic
from distindex.store.checksums import checksum
from distindex.store.records import GAP_BYTES, RecordReader

SIZE = 10


def test_one_remote_request_spans_a_small_gap_but_no_larger_one_and_no_two_objects(store):
    data = {key: np.random.default_rng(seed).bytes(4 * GAP_BYTES) for seed, key in enumerate("ab")}
    for key in data:
        store.write(key, data[key])
    near = 5 + SIZE + GAP_BYTES
    far = near + SIZE + GAP_BYTES + 1
    wanted = [("a", 5), ("a", 5), ("a", near), ("a", far), ("b", far + SIZE)]
    traffic = Traffic()
    offsets = np.array([at for _, at in wanted])
    found = RecordReader(store).gather(["a", "b"], np.array([0, 4, 5]), offsets, SIZE, traffic)
    assert list(map(bytes, found)) == [data[key][at : at + SIZE] for key, at in wanted]
    assert (traffic.requests, traffic.bytes) == (
        (5, 5 * SIZE) if store.is_local else (3, 4 * SIZE + GAP_BYTES)
    )


@pytest.mark.parametrize(
    "first_damaged", [records.first_damaged, records._check_by_python], ids=["chosen", "python"]
)
@pytest.mark.parametrize("width", [1, 4, 16, 100, 240, 1024, 5000])
def test_any_changed_bit_or_place_is_found(first_damaged, width):
    rng = np.random.default_rng(width)
    edges, seeds = np.array([0, 2, 2, 7]), rng.integers(0, 16**15, 3)
    numbers = rng.integers(0, 2**31, 7)
    rows = rng.integers(0, 256, (7, width + 8), np.uint8)
    for row, seed in zip(rows, (np.repeat(seeds, np.diff(edges)) + numbers).tolist(), strict=True):
        row[width:] = np.array([checksum(row[:width].tobytes(), seed)], "<u8").view(np.uint8)
    assert first_damaged(rows, edges, seeds, numbers) == -1
    for row in range(7):
        for byte in (0, width - 1, width, width + 7):
            changed = rows.copy()
            changed[row, byte] ^= 1 << row
            assert first_damaged(changed, edges, seeds, numbers) == row
        assert first_damaged(rows, edges, seeds, numbers + (np.arange(7) >= row)) == row


@pytest.mark.parametrize("seal", [records.seal_records, records._seal_by_python], ids=["chosen", "python"])
@pytest.mark.parametrize("width", [1, 100, 1024])
def test_a_sealed_record_ends_in_its_checksum(seal, width):
    rows = np.random.default_rng(width).integers(0, 256, (5, width + 8), np.uint8)
    expected = [checksum(row[:width].tobytes(), 16**15 + i) for i, row in enumerate(rows)]
    seal(rows, 16**15)
    assert rows[:, width:].copy().view("<u8").ravel().tolist() == expected
