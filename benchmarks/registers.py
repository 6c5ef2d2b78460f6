"""Compile the kernels with NVRTC, which needs no GPU, and report their registers and stacks.

    python benchmarks/registers.py

The specialisations are those that the self-check launches, to degree 2 in 1D, 6 in 2D, 4 in 3D.
"""

import itertools
import re
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from cpu_fallback import NumpyBackend
from gpu_afem.backend.cuda import NVRTC_OPTIONS
from gpu_afem.studies.selfcheck import exercise

ARCHITECTURES = (75, 80, 90, 100)
SPACES = [(d, p) for p in range(1, 7) for d, top in ((1, 2), (2, 6), (3, 4)) if p <= top]
CUPY_ADDS = ("-ftz=true",)


class Usage(NamedTuple):
    kernel: str
    constants: dict
    degree: int  # the lowest that needs this specialisation
    architecture: int
    registers: int
    spilled: int  # bytes
    frame: int  # bytes of stack, which the driver reserves for every thread that could be resident


def specialisations(spaces):
    """source → (kernel name, constants, degree)"""
    found = {}

    class Recorder(NumpyBackend):
        shares_memory = False

        def run(self, kernel, count, *arguments, **constants):
            if count:
                found.setdefault((kernel, *constants.items()), None)
            super().run(kernel, count, *arguments, **constants)

    for dimension, degree in spaces:
        for result in exercise(Recorder(), dimension, degree):
            found |= {key: result._degree for key, own in found.items() if own is None}
    return {
        kernel.source(dict(items)): (kernel.name, {k: int(v) for k, v in items}, degree)
        for (kernel, *items), degree in found.items()
    }


def compile_for(source, architecture):
    """(registers, spilled bytes, bytes of stack)"""
    from cuda.bindings import nvrtc

    options = (*NVRTC_OPTIONS, *CUPY_ADDS, f"-arch=sm_{architecture}", "--ptxas-options=-v")
    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], [])
    [status] = nvrtc.nvrtcCompileProgram(program, len(options), [o.encode() for o in options])
    buffer = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, buffer)
    nvrtc.nvrtcDestroyProgram(program)
    log = buffer.decode()
    if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
        raise RuntimeError(f"NVRTC fails for sm_{architecture}:\n{log}")
    patterns = r"Used (\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes stack frame"
    return tuple(max(map(int, re.findall(pattern, log))) for pattern in patterns)


def usages(everywhere_up_to=6):
    """Above that degree, the architectures take turns."""
    sources = specialisations(SPACES)
    jobs = [
        (source, architecture)
        for (source, (*_, degree)), turn in zip(sources.items(), itertools.cycle(ARCHITECTURES))
        for architecture in (ARCHITECTURES if degree <= everywhere_up_to else [turn])
    ]
    with ThreadPoolExecutor(2) as pool:
        compiled = pool.map(lambda job: compile_for(*job), jobs)
        return [Usage(*sources[s], a, *used) for (s, a), used in zip(jobs, compiled, strict=True)]


def main():
    by_kernel = defaultdict(list)
    for usage in usages():
        by_kernel[usage.kernel].append(usage)
    titles = (f"registers, {degrees} | spilled | stack" for degrees in ("p ≤ 2", "any p"))
    print(f"| kernel | compilations | {' | '.join(titles)} |")
    print("| --- |" + " ---: |" * 7)
    for name, found in sorted(by_kernel.items()):
        groups = [usage for usage in found if usage.degree <= 2], found
        most = [max(getattr(u, what) for u in g) for g in groups for what in Usage._fields[-3:]]
        print(f"| {name} | {len(found)} | {' | '.join(map(str, most))} |")


if __name__ == "__main__":
    main()
