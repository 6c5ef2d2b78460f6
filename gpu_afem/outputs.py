"""How a mesh or a result draws and writes itself.

The code for that lies in `plot` and `io`, which import meshes and results. To keep the imports free
of cycles, those classes call it through `OUTPUTS`, which `gpu_afem/__init__.py` fills.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any


class Outputs:
    write: Callable[[Any, Any], None]  # a result and a path
    plot: Callable[..., Any]  # a result and the options of its `plot` → a figure
    view: Callable[[Any, str | None], Any]
    result_png: Callable[[Any], bytes]
    mesh_png: Callable[[Any], bytes]


OUTPUTS = Outputs()
