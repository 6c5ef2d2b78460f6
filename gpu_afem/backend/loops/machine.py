"""LLVM's text in, the address of machine code for this CPU out."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import logging
import os
import threading
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from cpu_fallback import cache

_log = logging.getLogger("gpu_afem.compile")
_engines: dict[str, Any] = {}  # they own the code
_lock = threading.Lock()  # the threads that share a loop all ask for it at once
if hasattr(os, "register_at_fork"):  # a child would wait for ever for a helper within LLVM
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def address_of(text: str, name: str, label: str) -> int:
    """The address of the text's function `name`. It is compiled unless the cache has it."""
    with _lock:
        key = hashlib.sha256(repr((text, llvmlite.__version__, _target())).encode()).hexdigest()
        if key not in _engines:
            path = cache.cache_directory() / f"{label}-{key[:24]}.o"
            if (binary := cache.read_sealed(path)) is None:
                _log.info("compiling loop %s", label)
                binary = _compile(text)
                with contextlib.suppress(OSError):  # read-only or full
                    cache.write_sealed(path, binary)
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            engine.add_object_file(llvm.ObjectFileRef.from_data(binary))
            engine.finalize_object()
            _engines[key] = engine
        return _engines[key].get_function_address(name)


def _compile(text: str) -> bytes:
    machine, module = _machine(), llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)


@functools.cache
def _target() -> tuple[str, str, str]:
    """The system, the CPU and its instruction sets."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every system
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine() -> Any:
    """A new one each time, since an engine takes it over."""
    triple, cpu, features = _target()
    relocation = {"x86": "static", "pow": "pic"}.get(triple[:3], "default")
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(cpu, features, opt=3, reloc=relocation, jit=True)
