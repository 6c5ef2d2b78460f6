"""C++ text in, a loaded shared library out."""

from __future__ import annotations

import ctypes
import hashlib
import logging
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from cpu_fallback import cache

_log = logging.getLogger("gpu_afem.compile")
_COMMON_FLAGS = ("-std=c++17", "-shared", "-fPIC", "-fno-math-errno", "-fno-exceptions")
_SEAL = hashlib.sha256().digest_size
GET_A_COMPILER = "install one (apt install g++, or xcode-select --install) or set CXX"


class Unavailable(RuntimeError):
    """A backend cannot run here. The message says what would mend that."""


class CompileError(RuntimeError):
    """The compiler refused the text or the flags."""


class Compiler:
    """The host's C++ compiler: `$CXX`, or the first of c++, g++ and clang++."""

    def __init__(self) -> None:
        chosen = shlex.split(os.environ.get("CXX", ""))
        names = chosen[:1] or ["c++", "g++", "clang++"]
        path = next(filter(None, map(shutil.which, names)), None)
        if path is None:
            raise Unavailable(f"no C++ compiler found as {', '.join(names)}; {GET_A_COMPILER}")
        self.name = Path(path).name
        self.command = [path, *chosen[1:]]
        status = os.stat(path)
        self._identity = (self.command, status.st_size, status.st_mtime_ns, platform.machine())

    def load(self, source: str, flags: Sequence[str], label: str) -> ctypes.CDLL:
        """Compile `source`, unless a sound copy is in the cache, and load it."""
        name = self._file_name(source, flags, label)
        try:
            return self._load_from(cache.cache_directory() / name, source, flags, label)
        except OSError:  # read-only, full, or mounted without the right to execute
            return self._load_from(cache.private_directory() / name, source, flags, label)

    def has(self, source: str, flags: Sequence[str], label: str) -> bool:
        """Whether the cache has an entry for `source`."""
        return os.path.exists(cache.cache_directory() / self._file_name(source, flags, label))

    def _file_name(self, source: str, flags: Sequence[str], label: str) -> str:
        key = repr((source, _COMMON_FLAGS, flags, self._identity, cache.processor_features()))
        return f"{label}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.so"

    def _load_from(self, path: Path, source: str, flags: Sequence[str], label: str) -> ctypes.CDLL:
        if not _is_sealed(path):
            _log.info("compiling kernel %s", label)
            path.parent.mkdir(parents=True, exist_ok=True)
            binary = self._compile(source, flags)
            # Renaming is atomic, so concurrent processes see a whole library or none.
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                draft = Path(folder, path.name)
                draft.write_bytes(binary + hashlib.sha256(binary).digest())
                draft.replace(path)
        return ctypes.CDLL(str(path))

    def _compile(self, source: str, flags: Sequence[str]) -> bytes:
        with tempfile.TemporaryDirectory(prefix="gpu-afem-") as folder:
            text, library = Path(folder, "kernel.cpp"), Path(folder, "kernel.so")
            text.write_text(source, encoding="utf-8")
            command = [*self.command, *_COMMON_FLAGS, *flags, str(text), "-o", str(library)]
            # A sanitizer that is preloaded for the kernels is not meant for the compiler.
            environment = {k: v for k, v in os.environ.items() if k != "LD_PRELOAD"}
            done = subprocess.run(
                command, capture_output=True, text=True, errors="replace", env=environment
            )
            if done.returncode != 0:
                raise CompileError(done.stderr.strip() or f"exit status {done.returncode}")
            return library.read_bytes()


def _is_sealed(path: Path) -> bool:
    """Whether the file ends in its own checksum. Loading a truncated library kills the process."""
    try:
        content = path.read_bytes()
    except OSError:
        return False
    return hashlib.sha256(content[:-_SEAL]).digest() == content[-_SEAL:]
