"""The warm-up and a build's precompiling call kernels as real work does, each in a new process."""

import gc
import importlib
import inspect
import pkgutil
import tempfile
from contextlib import nullcontext

import numpy as np
import pyarrow as pa
import pytest

import distindex
from distindex.index.ingest import bundles
from distindex.jit import Kernel, processes
from tests.cluster.processes import separate_process


def kernels():
    return [one for one in gc.get_objects() if type(one) is Kernel]


def name(kernel):
    return f"{kernel.__module__}.{kernel.__name__}"


def signatures():
    """Of what Python has called in this process, whether that was compiled or came from the cache."""
    return {(name(kernel), str(types)) for kernel in kernels() for types in kernel.signatures}


def run_workload(number):
    from distindex.warming import WORKLOADS

    for one in WORKLOADS[number : number + 1]:
        one()
    return number < len(WORKLOADS)


def callees(kernel):
    function = kernel.py_func
    used = [function.__globals__.get(word) for word in function.__code__.co_names]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    return [one for one in used if type(one) is Kernel]


def never_reached():
    for module in pkgutil.walk_packages(distindex.__path__, "distindex."):
        if module.name != "distindex.__main__":
            importlib.import_module(module.name)
    pending = [kernel for kernel in kernels() if kernel.signatures]
    reached = set()
    while pending:
        kernel = pending.pop()
        reached.add(kernel)
        pending += [one for one in callees(kernel) if one not in reached]
    return sorted(name(kernel) for kernel in kernels() if kernel not in reached)


def use_an_index(data, query, engine, **options):
    """Gives the signatures of the index's worker too, if that is on Ray."""
    with tempfile.TemporaryDirectory() as at, distindex.build(data, at, engine=engine, **options) as index:
        for warp in (None, 0.1):
            for k in (1, 3, 30):
                radius = index.knn(query, k, warp=warp).distances[-1]
            index.knn(np.stack([query, query + 1, -query]), 2, warp=warp).to_arrow()
            index.within(query, radius, warp=warp)
            index.knn(query, 2, where="id > 0", warp=warp)
            index.count(query, radius, exact=True, warp=warp)
            index.histogram(query, warp=warp)
        of_any_length = {"length": 50} if options.get("window") == "any" else {}
        if "channels" not in options:
            for mine in (index.self_join, index.motifs, index.discords):
                mine(2, **of_any_length)
                mine(2, where="start < 9" if "window" in options else "id < 9", warp=3, **of_any_length)
        actors = getattr(index._session.coordinator().workers, "actors", [])
        asked = [actor.__ray_call__.remote(lambda _: signatures()) for actor in actors]
        return set().union(*(reference.future().result() for reference in asked))


def use_everything(engine):
    from distindex.engine import get_engine
    from distindex.engine.connect import start_private

    if engine == "ray":
        start_private(num_cpus=1, object_store_memory=256 << 20)  # so that one worker runs all tasks
    random = np.random.default_rng(1)
    walks = (9 * random.standard_normal((900, 100)).cumsum(axis=1)).astype(np.float32)
    signals = walks.reshape(3, -1)[:, :2000]
    used = use_an_index(walks, walks[5], engine, warp=True, shard_size=500)
    many_and_short = walks.reshape(-1, 10)  # enough for PCA to be tried
    used |= use_an_index(many_and_short, many_and_short[5], engine)
    used |= use_an_index(walks.reshape(-1, 2, 100), walks[:2], engine, channels=True, normalize=False)
    used |= use_an_index(signals.astype(np.int32), walks[5], engine, window=100, stride=2)
    used |= use_an_index(signals.astype(np.float16), walks[5, :77], engine, window="any")
    key, source = np.nonzero(random.random((300, 40)) < np.linspace(0.02, 1, 300)[:, None])
    claims = pa.table({"source": source.astype(str), "key": key, "value": key + random.random(len(key))})
    for agreement in ("euclidean", "cosine"):
        distindex.sources.rank(claims, agreement=agreement, engine=engine).consensus()
    prices = pa.table({"time": np.arange(2000), "close": 500 + signals[0] / 9})
    distindex.patterns.backtest(prices, engine=engine)
    return used.union(signatures(), *get_engine(engine).map(signatures, [()]))


def run_the_demo():
    from distindex.cli.demo import demo

    demo(series=5000)
    return signatures()


@pytest.fixture(scope="module")
def warmed():
    with separate_process() as call:
        number = 0
        while call(run_workload, number):  # one by one, since a call has a time limit
            number += 1
        yield call


@pytest.mark.slow
def test_the_workloads_reach_every_kernel(warmed):
    assert warmed(never_reached) == []


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["local", "ray"])
def test_nothing_is_left_to_compile_after_the_workloads(warmed, engine):
    with separate_process() as call:
        used = call(use_everything, engine)
        if engine == "local":
            used |= call(run_the_demo)
    assert any(".dtw." in kernel for kernel, _ in used)
    assert sorted(used - warmed(signatures)) == []


def precompiled_and_needed(window, warp):
    """Of the kernels that cannot run as Python."""
    before = signatures()
    arguments = ("<f4", window is not None, window != "any", True, warp)
    processes.precompile("distindex.warming:first_query", *arguments)
    precompiled = signatures() - before
    processes._in_background.clear()
    walks = np.random.default_rng(1).standard_normal((3, 1000) if window else (1000, 64)).cumsum(axis=1)
    with tempfile.TemporaryDirectory() as folder:
        index = distindex.build(walks.astype(np.float32), folder, window=window, warp=warp, engine="local")
        index.knn(walks[0, :64], 5, warp=4 if warp else None)
    hard = {name(kernel) for kernel in kernels() if processes._uses_intrinsics(kernel)}
    return precompiled, {one for one in signatures() - before if one[0] in hard}


@pytest.mark.parametrize(("window", "warp"), [(None, False), (None, True), (64, False), ("any", False)])
def test_precompiling_covers_what_the_first_query_needs(window, warp):
    with separate_process() as call:
        precompiled, needed = call(precompiled_and_needed, window, warp)
    assert needed
    assert needed - precompiled == set()


def test_a_build_asks_to_precompile_a_function_that_exists(monkeypatch, tmp_path):
    """The background process fails silently, so a wrong name or argument would show nowhere else."""
    asked = []
    monkeypatch.setattr(bundles, "machine_cores", lambda: 2)
    monkeypatch.setattr(bundles, "precompiling", lambda *call: nullcontext(asked.append(call)))
    distindex.build(np.random.default_rng(0).random((32, 32), np.float32), tmp_path, engine="local").close()
    ((target, *arguments),) = asked
    inspect.signature(pkgutil.resolve_name(target)).bind(*arguments)
