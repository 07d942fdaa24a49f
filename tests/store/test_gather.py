import numpy as np

from distindex.store.cache import Traffic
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
