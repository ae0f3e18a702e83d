"""Compile the C files of this folder for this processor, once, and call them."""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import cython_blas

_SOURCES = sorted(Path(__file__).parent.glob("*.[ch]"))
_WAIT_SECONDS = 120
# The result and the arguments of each function: v(oid), i(nt), l(ong) and p(ointer).
_SIGNATURES = {
    "vector_lanes": "i",
    "multiply": "vipppipp",
    "multiply_transposed": "vipppipp",
    "tree": "vipppp",
    "fill": "vippppppp",
    "join": "vippiip",
    "factor": "ipiiippplp",
    "invert": "vpipplp",
    "sweep": "vpippipplppi",
    "regress": "vlipppp",
    "pair_sums": "vlpppppllp",
    "pair_dots": "vlppipp",
}
_TYPES: dict[str, Any] = {"v": None, "i": ctypes.c_int, "l": ctypes.c_int64, "p": ctypes.c_void_p}


class Kernels:
    """The C functions for numbers of one `dtype`, a vector's `lanes`, and BLAS's `gemm`."""

    def __init__(self, path: Path, dtype: Any) -> None:
        self._library, self.dtype = ctypes.CDLL(str(path)), dtype
        for name, letters in _SIGNATURES.items():
            function = getattr(self._library, name)
            function.restype, *arguments = (_TYPES[letter] for letter in letters)
            function.argtypes = arguments
        self.lanes = self("vector_lanes")
        self.gemm = _blas_address("dgemm" if dtype == np.float64 else "sgemm")

    def __call__(self, name: str, *arguments: Any) -> int:
        """Call a function. Arrays are passed by their addresses."""
        plain = (x.ctypes.data if isinstance(x, np.ndarray) else x for x in arguments)
        return getattr(self._library, name)(*plain)


def _blas_address(name: str) -> int:
    capsule, api = cython_blas.__pyx_capi__[name], ctypes.pythonapi
    named = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    if b", int *, int *, int *," not in (signature := named(capsule)):
        raise OSError("SciPy's BLAS has 64-bit integers")
    return pointer(("PyCapsule_GetPointer", api))(capsule, signature)


def _processor() -> str:
    """The instructions that it has, if the system says. Nodes of a cluster may share the cache."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return ""


def _build(command: list[str], target: Path) -> None:
    """Under another name first, so that neither a kill nor another rank sees half a file."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        made = Path(folder) / target.name
        sources = [str(path) for path in _SOURCES if path.suffix == ".c"]
        whole = [*command, "-o", str(made), *sources, "-lm"]
        subprocess.run(whole, capture_output=True, check=True, timeout=_WAIT_SECONDS)
        made.replace(target)


@cache
def kernels(dtype: Any = np.float64) -> Kernels | None:
    """The compiled functions, or None where the compiler `CC` or the cache cannot be used."""
    processor, real = _processor(), "double" if dtype == np.float64 else "float"
    for tuning in (["-march=native"], [])[not processor :]:
        with suppress(OSError, RuntimeError, ValueError, subprocess.SubprocessError):
            command = [*shlex.split(os.environ.get("CC") or "cc"), *tuning, f"-DREAL={real}"]
            command += ["-O3", "-shared", "-fPIC", "-fno-math-errno"]
            key = repr((command, platform.platform(), processor, [*map(Path.read_bytes, _SOURCES)]))
            home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
            target = home / "pde_m3c" / f"{hashlib.sha256(key.encode()).hexdigest()[:20]}.so"
            if not target.exists():
                _build(command, target)
            return Kernels(target, dtype)
    return None
