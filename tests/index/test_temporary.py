"""An index that was built with no URI."""

import copy
import gc
import json
import os
import pickle
import subprocess
import sys
import tempfile

import numpy as np
import pytest
from typer.testing import CliRunner

import distindex
from distindex.cli.app import app
from distindex.index import opening

WALKS = np.random.default_rng(0).standard_normal((200, 32)).cumsum(axis=1)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def test_it_answers_and_changes_until_it_is_closed(scratch):
    with distindex.build(WALKS[:150]) as index:
        index.append(WALKS[150:])
        hits = index.knn(WALKS[170], k=1)
        assert list(scratch.iterdir()) == [scratch / os.path.basename(index.uri)]
    assert not list(scratch.iterdir())
    assert hits.to_arrow()["id"].to_pylist() == [170]
    with pytest.raises(distindex.InputError, match="closed"):
        index.knn(WALKS[0])
    index.close()


def test_it_lasts_as_long_as_a_result_needs_it(scratch):
    hits = distindex.build(WALKS).knn(WALKS[7], k=1)
    gc.collect()
    np.testing.assert_allclose(hits.series(), WALKS[7:8], rtol=1e-6)
    del hits
    gc.collect()
    assert not list(scratch.iterdir())


def test_a_failed_build_leaves_nothing(scratch):
    with pytest.raises(distindex.InputError, match="NaN") as kept:
        distindex.build(np.where(WALKS > 9, np.nan, WALKS))
    assert kept.traceback
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    "copied", [copy.copy, lambda index: pickle.loads(pickle.dumps(index))], ids=["copy", "pickle"]
)
def test_a_copy_does_not_remove_it(copied):
    with distindex.build(WALKS) as index:
        with copied(index) as other:
            assert other.knn(WALKS[3], k=1).ids == [3]
        del other
        gc.collect()
        assert index.verify().version == 1


def test_it_goes_with_the_program_but_not_with_a_forked_child(scratch):
    program = """
import os, sys, numpy as np, distindex
index = distindex.build(np.random.default_rng(0).standard_normal((200, 32)))
for closes in (False, True):
    if not os.fork():
        if closes:
            index.close()
        sys.exit()
    assert os.wait()[1] == 0
print(distindex.open(index.uri).version, index.uri)
"""
    environment = os.environ | {"TMPDIR": str(scratch)}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert printed.startswith(f"1 {scratch}")
    assert not list(scratch.iterdir())


def test_it_takes_ray_only_by_name_and_if_the_nodes_see_it(ray_cluster, tmp_path):
    assert opening._engine_that_sees(str(tmp_path), "auto", 600).name == "local"
    with pytest.raises(distindex.InputError, match="give a uri that they share"):
        opening._engine_that_sees(str(tmp_path / "on another machine"), "ray", 600)
    with distindex.build(WALKS, engine="ray") as index:
        assert index.knn(WALKS[7], k=1).ids == [7]
    assert not os.path.exists(index.uri)


def test_the_command_keeps_nothing_only_if_it_is_told_so(scratch, tmp_path):
    source = str(tmp_path / "walks.npy")
    np.save(source, WALKS)
    tried = CliRunner().invoke(app, ["build", source, "--temporary", "--format", "json"])
    assert json.loads(tried.stdout)["series"] == 200
    assert not list(scratch.iterdir())
    for arguments in ([], [str(tmp_path / "index"), "--temporary"]):
        refused = CliRunner().invoke(app, ["build", source, *arguments])
        assert refused.exit_code == 2
        assert "either INDEX or" in refused.output
