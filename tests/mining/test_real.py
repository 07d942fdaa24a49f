"""Real signals, against STUMPY's matrix profile and against the archive's labels."""

import numpy as np
import pandas as pd
import pytest
import stumpy

from tests.mining import naive
from tests.naive import distances


def real_signal(folder, name):
    if name == "ecg":
        firsts = pd.read_parquet(folder / "signals" / "ecg_mitbih.parquet", filters=[("sample", "<", 9000)])
        return firsts.query("record == record.min()")["value"]
    if name == "speech":
        return np.concatenate(
            pd.read_parquet(folder / "signals" / "audio_spoken_digits.parquet")["samples"][:2]
        )
    return pd.read_csv(folder / "signals" / "machine_temperature.csv")["value"][:9000]


@pytest.mark.parametrize(("name", "length"), [("ecg", 256), ("speech", 100), ("temperature", 288)])
def test_the_profile_its_motifs_and_its_discords_are_stumpy_s(build, shared_data, name, length):
    signal = np.array(real_signal(shared_data, name), np.float64)
    signal[3000:3005] = np.nan
    index = build(signal[None], window=length, shard_size=4000)
    profile = stumpy.stump(signal, length)
    rows = [
        (1, distance, naive.Member(0, start), naive.Member(0, other))
        for start, (distance, other) in enumerate(profile[:, :2])
        if np.isfinite(distance)
    ]
    joined = naive.rows_in(index.self_join().to_arrow())
    assert [row[2] for row in joined] == [row[2] for row in rows]
    np.testing.assert_allclose([row[1] for row in joined], [row[1] for row in rows], atol=1e-6)
    for ours, theirs in zip(joined, rows, strict=True):
        if ours[3] != theirs[3]:  # then the two must tie
            subject, other = (signal[member.start :][:length] for member in theirs[2:])
            assert distances(other, subject)[0] == pytest.approx(ours[1], rel=1e-12)
    for found, pick in [(index.motifs(), naive.motifs), (index.discords(), naive.discords)]:
        expected = pick(rows, 10, length // 4)
        np.testing.assert_allclose(found.distances, [row[1] for row in expected], atol=1e-6)
        assert [set(row[2:]) for row in naive.rows_in(found.to_arrow())] == [set(row[2:]) for row in expected]


@pytest.mark.parametrize(("number", "start"), [(135, 4189), (136, 3292)])
def test_the_top_discord_is_the_labelled_anomaly(build, shared_data, number, start):
    (path,) = (shared_data / "ucr").glob(f"{number}_*")
    first, last = map(int, path.stem.split("_")[-2:])
    assert build(path, window=100).discords(1).to_arrow()["start"].to_pylist() == [start]
    assert first <= start <= last


def test_the_left_profile_is_stumpy_s(build, shared_data, monkeypatch):
    signal = np.array(real_signal(shared_data, "temperature"), np.float64)
    monkeypatch.setattr(stumpy.config, "STUMPY_EXCL_ZONE_DENOM", 100 / 98.5)  # 99 points, so no overlap
    found = build(signal[None], window=100).self_join(against="past").to_pandas()
    assert found["start"][0] == 100
    assert found["other_start"].tolist() == stumpy.stump(signal, 100).left_I_[100:].tolist()


@pytest.mark.slow  # STUMPY compiles it for a quarter of a minute
def test_the_profile_of_the_values_themselves_is_that_of_aamp(build, shared_data):
    signal = np.array(real_signal(shared_data, "temperature"), np.float64)
    found = build(signal[None], window=100).self_join(normalize=False).to_pandas()
    profile = stumpy.aamp(signal, 100)
    np.testing.assert_allclose(found["distance"], profile.P_, atol=1e-6)
    assert found["other_start"].tolist() == profile.I_.tolist()
