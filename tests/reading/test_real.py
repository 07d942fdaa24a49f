"""Real readings, saved as people save them, on both engines and from the command line."""

import json

import numpy as np
import pandas as pd

import distindex
from distindex.tables.inference import profile

ZONE = "Australia/Melbourne"


def test_monthly_exports_of_local_demand_give_local_days(shared_data, tmp_path, engine, monkeypatch):
    monkeypatch.setattr(profile, "_DEEP_ROWS", 1600)
    demand = pd.read_parquet(shared_data / "signals/electricity_victoria.parquet")[:17_568]
    local = demand["time"].dt.tz_convert(ZONE)
    export = pd.DataFrame({"Time": local.dt.tz_localize(None), "demand": demand["demand"], "region": "VIC"})
    export["meter type"] = np.where(np.arange(len(export)) == 9000, "spare", "main")
    (tmp_path / "exports").mkdir()
    for month, rows in export.groupby(local.dt.strftime("%Y-%m")):
        rows[::-1].to_parquet(tmp_path / f"exports/vic_{month}.parquet", index=False)
    options = {"window": "7d", "resample": "1d", "timezone": ZONE, "engine": engine}
    with distindex.build(tmp_path / "exports", tmp_path / "index", **options) as index:
        expected = demand["demand"].astype(float).set_axis(local).resample("D").mean()
        assert np.allclose(index.get("vic"), expected)
        assert list(index.info()["columns"]) == ["id", "region"]


def test_the_command_previews_a_fleet(shared_data, cli):
    source = shared_data / "signals/nab_labelled.parquet"
    seen = json.loads(cli("preview", source, "--window", "any", "--format", "json").stdout)
    assert seen["roles"] == {"id": "id", "time": "time", "value": "values", "anomaly": "ignored"}
    assert seen["series"] == 23
    shown = cli("preview", source, "--window", "4h", "--resample", "5min", "--stride", "1h").stdout
    assert "23 signals, in windows of 48 points" in shown
    assert "check: 'anomaly'" in shown
