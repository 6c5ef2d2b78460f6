"""A fused kernel: CUDA text in a `.cu` file, and its array form in the module beside it.

    template <int N>                                  @kernel
    KERNEL scale(Index i, In<double> x,               def scale(count, x, out, *, N):
                 Out<double> out) {                       out[:count] = N * x[:count]
      out[i] = N * x[i];
    }

`backend.run(scale, count, x, out, N=3)` runs one or the other. The C++ signature is the single
statement of the argument types; the launcher checks every call against it. Its first parameter says
who works on an item: one thread (`Index`), or a `Team` or the whole `Device` of teams.cuh. A launch
may give `TEAM`, the number of threads that a team should have on a GPU.
"""

from __future__ import annotations

import copy
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cpu_fallback.prefetch import Job
from gpu_afem.backend.forecast import likely_after, usual_runs
from gpu_afem.deadline import check_deadline

_PACKAGE = Path(__file__).parents[1]
_DTYPES = {"double": np.float64, "int": np.int32, "Index": np.int64, "bool": np.bool_}
_LOOPS = {
    "Index": "FOR_EACH_ITEM",
    "Team": "FOR_EACH_TEAM",
    "Device": "FOR_THE_DEVICE",
}
LANES = 4  # as in lanes.cuh
THREADS_PER_BLOCK = 128  # and of a team, unless its launch says otherwise
SHARED_NUMBERS = 6000  # any GPU gives a team 48 kB
_PRIVATE_NUMBERS = 160

KERNELS: list[Kernel] = []
"""Every kernel defined so far, so that checks cover new ones without being told."""


class Parameter(NamedTuple):
    name: str
    declaration: str
    dtype: np.dtype
    is_array: bool
    is_output: bool


class Kernel:
    """One operation in both its forms. `grain` is the number of items worth a host thread."""

    def __init__(self, array_form: Callable[..., None], grain: int = 4096) -> None:
        self.array_form = array_form
        self.grain = grain
        self.name = array_form.__name__
        self.entry = f"launch_{self.name}"
        self._module = array_form.__module__
        KERNELS.append(self)

    def __repr__(self) -> str:
        return f"<kernel {self.name}>"

    def variant(self, text: str, array_form: Callable[..., None]) -> Kernel:
        """This kernel with generated code in its text."""
        other = copy.copy(self)
        other.text, other.array_form = text, array_form
        return other

    def specialisation(self, constants: Mapping[str, int]) -> str | None:
        """A name such as "scale N=3". A variant has none."""
        if self not in KERNELS:
            return None
        return " ".join([self.name, *(f"{k}={int(v)}" for k, v in sorted(constants.items()))])

    @staticmethod
    def forecast(needed: Sequence[str], build: Callable[..., object]) -> dict[str, Job]:
        """A job for each specialisation likely to follow these: `build(kernel, constants)`."""
        kernels, jobs = {kernel.name: kernel for kernel in KERNELS}, dict[str, Job]()
        for likely in likely_after(needed, usual_runs().values()):
            if (name := likely.split()[0]) in kernels:
                constants = {k: int(v) for k, v in re.findall(r"(\w+)=(\S+)", likely)}
                jobs[likely] = partial(build, kernels[name], constants)
        return jobs

    def on_arrays(self, count: int, arguments: Sequence[Any], constants: Mapping[str, int]) -> None:
        """Run the array form, which has no teams."""
        self.array_form(count, *arguments, **{k: v for k, v in constants.items() if k != "TEAM"})

    @cached_property
    def text(self) -> str:
        path = _PACKAGE.parent.joinpath(*self._module.split(".")).with_suffix(".cu")
        return _with_includes(path, set())

    @cached_property
    def _signature(self) -> tuple[list[str], list[str]]:
        pattern = rf"(?:template\s*<([^>]*)>\s*)?KERNEL\s+{self.name}\s*\(([^)]*)\)"
        found = re.search(pattern, self.text)
        if found is None:
            raise LookupError(f"no KERNEL {self.name} stands beside {self._module}")
        return re.findall(r"int\s+(\w+)", found[1] or ""), found[2].split(",")

    @cached_property
    def scope(self) -> str:
        """Who works on an item: "Index", "Team" or "Device"."""
        return self._signature[1][0].split()[0]

    def has_barriers(self, constants: Mapping[str, int]) -> bool:
        """Whether the threads of a GPU wait for each other. Teams of one thread do not."""
        return self.scope != "Index" and constants.get("TEAM") != 1

    def shape(self, count: int, constants: Mapping[str, int]) -> tuple[int, int]:
        """The blocks that a GPU needs for `count` items, and the threads of each."""
        if self.scope == "Team" and self.has_barriers(constants):
            return count, constants.get("TEAM", THREADS_PER_BLOCK)
        return -(-count // THREADS_PER_BLOCK), THREADS_PER_BLOCK

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The arguments after the item index."""
        return [_parameter(declaration) for declaration in self._signature[1][1:]]

    def source(self, constants: Mapping[str, int]) -> str:
        """The whole translation unit of one specialisation, for the device and the host alike."""
        names = self._signature[0]
        if set(names) != set(constants) - {"TEAM"}:
            raise TypeError(f"{self.name} takes the constants {names}, not {list(constants)}")
        template = f"<{', '.join(str(int(constants[name])) for name in names)}>" if names else ""
        declared = ", ".join(p.declaration for p in self.parameters)
        declared += " COUNTER" * (self.scope == "Device")
        passed = ", ".join(p.name for p in self.parameters)
        prelude = _with_includes(_PACKAGE / "backend/prelude.cuh", set())
        return (
            "#define TEAMWORK\n" * self.has_barriers(constants)
            + "#define TEAMS_OF_ONE\n" * (constants.get("TEAM") == 1)
            + "#define WHOLE_DEVICE\n" * (self.scope == "Device")
            + f"{prelude}\n{self.text}\nENTRY({self.entry}, {declared}) {{\n"
            + f"  {_LOOPS[self.scope]} {self.name}{template}(item, {passed});\n}}\n"
        )

    @cached_property
    def _usual(self) -> list[Any]:
        """The dtype of each array, and the type of each number."""
        return [
            p.dtype if p.is_array else float if p.dtype.kind == "f" else int
            for p in self.parameters
        ]

    def check(self, arguments: Sequence[Any], array_type: Any) -> None:
        """Before each launch: start nothing after the deadline, and refuse what compiled code would
        misread. Neither CuPy nor ctypes looks."""
        check_deadline()
        found = [
            a.flags.c_contiguous and a.dtype if type(a) is array_type else type(a)
            for a in arguments
        ]
        if len(found) == len(self._usual) and all(map(operator.is_, found, self._usual)):
            return
        if len(arguments) != len(self.parameters):
            raise TypeError(
                f"{self.name} takes {len(self.parameters)} arguments, not {len(arguments)}"
            )
        for (name, _, dtype, is_array, _), value in zip(self.parameters, arguments, strict=True):
            if not is_array:
                if not isinstance(value, float if dtype.kind == "f" else int):
                    raise TypeError(f"{self.name}: {name} must be a Python {dtype}, not {value!r}")
            elif not isinstance(value, array_type):
                raise TypeError(f"{self.name}: {name} is a {type(value)}, not a {array_type}")
            elif value.dtype is not dtype and value.dtype != dtype:
                raise TypeError(f"{self.name}: {name} must be {dtype}, not {value.dtype}")
            elif not value.flags.c_contiguous:
                raise TypeError(f"{self.name}: {name} must be contiguous")


def kernel(array_form: Callable[..., None]) -> Kernel:
    """Pair a NumPy function with the kernel of the same name."""
    return Kernel(array_form)


def heavy_kernel(grain: int) -> Callable[[Callable[..., None]], Kernel]:
    """`kernel` for items so costly that `grain` of them are worth a host thread."""
    return partial(Kernel, grain=grain)


def team_for(steps: float, most: int = 256) -> int:
    """The size of a team that shares so many steps at a time: a power of two, from a warp up."""
    return min(max(1 << (int(steps) - 1).bit_length(), 32), most)


def team_to_hold(numbers: int) -> int:
    """The team for an item with so many numbers of its own: a warp, if they are too many for one
    thread's registers but fit in shared memory."""
    return 32 if _PRIVATE_NUMBERS < numbers <= SHARED_NUMBERS else 1


def _parameter(declaration: str) -> Parameter:
    kind, name = declaration.split()
    access, _, inner = kind.rstrip(">").rpartition("<")
    return Parameter(
        name, f"{kind} {name}", np.dtype(_DTYPES[inner]), bool(access), access == "Out"
    )


def _with_includes(path: Path, seen: set[Path]) -> str:
    """The file's text with each `#include "package/path"` pasted in, once."""
    if path in seen:
        return ""
    seen.add(path)
    return re.sub(
        r'^#include "(.+)"',
        lambda found: _with_includes(_PACKAGE / found[1], seen),
        path.read_text(encoding="utf-8"),
        flags=re.MULTILINE,
    )
