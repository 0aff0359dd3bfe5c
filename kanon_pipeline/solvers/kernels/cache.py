"""Where compiled kernels are kept.

numba's own cache is ignored once its folder is read-only, a file's date changes or the CPU is of
another model. All three happen between building an image and running it. This one is keyed by the
kernels' source, and also loads code that was compiled for a CPU with fewer features.
"""

import hashlib
import inspect
import os
import pickle
import platform
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba.core import compiler, serialize
from numba.core.runtime import rtsys

_X86_64_V3 = "avx avx2 bmi bmi2 cx16 f16c fma lzcnt movbe popcnt sse4.2 ssse3 xsave"


def portable_cpus() -> list[str]:
    """The families of CPU that this one belongs to, narrowest first."""
    if platform.machine() not in ("x86_64", "AMD64"):
        return ["generic"]
    features = llvmlite.binding.get_host_cpu_features()
    return ["x86-64-v3"] * all(map(features.get, _X86_64_V3.split())) + ["generic"]


class KernelCache:
    """Has the methods of numba's caches."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name, self._source = function.__qualname__, Path(inspect.getfile(function))
        self.cache_path = str(self._source.parent / "__pycache__")

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # all that loading needs; `refresh` would import half of SciPy
        cpus = [_compiling_for(context), *([] if _chosen_cpu() else portable_cpus())]
        for file in (
            folder / self._file(signature, cpu) for cpu in cpus for folder in self._folders()
        ):
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                return compiler.CompileResult._rebuild(context, *pickle.loads(file.read_bytes()))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        name = self._file(signature, _compiling_for(result.target_context))
        for folder in self._folders():
            with suppress(OSError):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                with tempfile.NamedTemporaryFile(dir=(folder / name).parent, delete=False) as draft:
                    draft.write(serialize.dumps(result._reduce()))
                Path(draft.name).chmod(0o644)
                Path(draft.name).replace(folder / name)
                return

    def _file(self, signature: Any, cpu: str) -> str:
        key = f"{self._source.name} {self._name} {signature} {cpu} {platform.machine()}"
        return f"kanon-{_version(self._source)}/{hashlib.sha256(key.encode()).hexdigest()[:24]}"

    def _folders(self) -> Iterator[Path]:
        """Cached kernels are code that will be run, so no stranger may be able to write there."""
        if chosen := os.environ.get("NUMBA_CACHE_DIR"):
            yield Path(chosen)
            return
        yield Path(self.cache_path)
        with suppress(RuntimeError):  # no home folder
            yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "kanon")
        with suppress(OSError):
            folder = Path(tempfile.gettempdir(), f"kanon-kernels-{os.getuid()}")
            folder.mkdir(mode=0o700, exist_ok=True)
            status = folder.lstat()
            if status.st_uid == os.getuid() and status.st_mode == stat.S_IFDIR | 0o700:
                yield folder


def _chosen_cpu() -> str | None:
    """The family that this process was told to compile for, as by `kanon compile`."""
    cpu = os.environ.get("NUMBA_CPU_NAME")
    return cpu if cpu in portable_cpus() and os.environ.get("NUMBA_CPU_FEATURES") == "" else None


def _compiling_for(context: Any) -> str:
    return _chosen_cpu() or str(context.codegen().magic_tuple())


@cache
def _version(source: Path) -> str:
    """A kernel holds the code of those that it calls, so a change to any makes all stale."""
    digest = hashlib.sha256(f"{numba.__version__} {sys.version_info[:2]}".encode())
    for file in sorted({source, *Path(__file__).parents[2].rglob("*.py")}):
        content = file.read_bytes()
        if b"@kernel" in content or b"@inline" in content:
            digest.update(content)
    return digest.hexdigest()[:16]
