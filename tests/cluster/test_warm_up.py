import sys

import pytest

from tests.cluster.processes import separate_process


def signatures():
    modules = [module for name, module in sys.modules.items() if name.startswith("distindex.")]
    kernels = [value for module in modules for value in vars(module).values() if hasattr(value, "py_func")]
    return {
        (kernel.__module__, kernel.__name__, str(types)) for kernel in kernels for types in kernel.signatures
    }


def kernels_before_and_after_the_demo():
    from cluster.warm_up import exercise
    from distindex.cli.demo import demo

    exercise("local")
    before = signatures()
    demo(series=5000)
    return before, signatures()


@pytest.mark.slow
def test_the_images_warm_up_leaves_the_demo_nothing_to_compile():
    with separate_process() as call:
        before, after = call(kernels_before_and_after_the_demo)
    assert {"distindex.search.tally", "distindex.sources.agreement.kernels"} <= {
        module for module, _, _ in before
    }
    assert after == before
