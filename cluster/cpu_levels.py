"""Has Numba compile for a level of x86-64, not for a model of CPU. The image installs it as sitecustomize.

Numba keys its cache by model, so kernels compiled where an image is built would otherwise be of no use
where it runs. Setting NUMBA_CPU_NAME, or running on any other CPU, leaves Numba to itself.
"""

import os

_V3 = "avx avx2 bmi1 bmi2 f16c fma abm movbe"
_V4 = f"{_V3} avx512f avx512bw avx512cd avx512dq avx512vl"
_AVX2 = "+avx,+avx2,+fma"
_AVX512 = f"{_AVX2},+avx512f,+avx512bw,+avx512vl"
#: By int8 kernel, best first: the level, the flags that Linux must show, and the features for LLVM.
LEVELS = {
    "avx512-vnni": ("x86-64-v4", f"{_V4} avx512_vnni", f"{_AVX512},+avx512vnni"),
    "avx512bw": ("x86-64-v4", _V4, _AVX512),
    "avx-vnni": ("x86-64-v3", f"{_V3} avx_vnni", f"{_AVX2},+avxvnni"),
    "avx2": ("x86-64-v3", _V3, _AVX2),
}


def by_kernel(cpuinfo: str = "/proc/cpuinfo") -> dict[str, dict[str, str]]:
    """Numba's settings for each level that this CPU can run, best first."""
    try:
        with open(cpuinfo) as lines:
            flags = set(next((line for line in lines if line.startswith("flags")), "").split())
    except OSError:
        return {}
    return {
        kernel: {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
        for kernel, (name, needed, features) in LEVELS.items()
        if flags >= set(needed.split())
    }


def runnable() -> list[dict[str, str]]:
    return list(by_kernel().values())


if __name__ == "sitecustomize" and "NUMBA_CPU_NAME" not in os.environ:
    os.environ.update(next(iter(runnable()), {}))
