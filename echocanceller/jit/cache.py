"""Where compiled code is kept.

numba's own cache notices only edits to a kernel's file, not to what it calls, and refuses a folder that it
cannot write to. So here the folder is named after the versions of Python and the libraries. Each file
is named after its kernel, all the sources that the kernel imports, its argument types and the processor.
Stale code is never found, and processes that compile at the same time share no index.

A file starts with the SHA-256 of the rest, because damaged machine code would crash the process.
"""

import contextlib
import hashlib
import logging
import math
import os
import pickle
import re
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import cache, cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any, ClassVar

from platformdirs import user_cache_path

logger = logging.getLogger("echocanceller.compile")

_PACKAGE = Path(__file__).resolve().parents[1]
# Beside the package, it goes wherever the installation is copied, and every user of the package finds it.
_SHARED_ROOT = _PACKAGE.parent / ".echocanceller-cache"
# `from echocanceller.a.b import c, d`, on one line or in brackets, which is how kernels import each other.
_OWN_IMPORT = re.compile(rb"^ *from (echocanceller\.[\w.]+) import (\([^)]*|.*)", re.MULTILINE)
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Kernels that compile one after another are announced once.
_SAME_COMPILE_S = 120
_ONLY_LOADS = ContextVar("only_loads", default=False)


class NotCachedError(Exception):
    """Raised under `loading_only`, in place of a compile."""


@contextlib.contextmanager
def loading_only() -> Iterator[None]:
    token = _ONLY_LOADS.set(True)
    try:
        yield
    finally:
        _ONLY_LOADS.reset(token)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _fingerprint() -> str:
    from numba import config

    libraries = [version(name) for name in ("numba", "llvmlite", "numpy")]
    return _digest(sys.version, libraries, bool(config.BOUNDSCHECK))  # type: ignore[attr-defined]


@cache
def _read_module(module: str) -> tuple[str, list[str]] | None:
    """A module's hash, and the dotted names that it imports from this package. None if it is no module."""
    file = _PACKAGE.parent.joinpath(*module.split(".")).with_suffix(".py")
    if not file.is_file():
        return None
    source, imported = file.read_bytes(), []
    for origin, names in _OWN_IMPORT.findall(source):
        imported += [origin, *(origin + b"." + name for name in re.findall(rb"\b[a-z]\w*", names))]
    return hashlib.sha256(source).hexdigest(), [name.decode() for name in imported]


def _source_hashes(module: str) -> dict[str, str]:
    """Of a module and of all that it imports from this package, directly or not."""
    hashes, waiting = {}, [module]
    while waiting:
        if (name := waiting.pop()) not in hashes and (found := _read_module(name)):
            hashes[name], imported = found
            waiting += imported
    return hashes


def can_be_cached(function: Callable[..., Any]) -> bool:
    """Edits are noticed only inside this package."""
    return function.__module__.startswith(f"{_PACKAGE.name}.")


def cache_folders() -> list[Path]:
    """Where compiled code is looked for. It is saved in the first that can be written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / _fingerprint()]
    return [
        root / _fingerprint() for root in (user_cache_path("echocanceller", appauthor=False), _SHARED_ROOT)
    ]


def can_save() -> bool:
    for folder in cache_folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return True
    return False


def share_cache() -> Path | None:
    """Copy the user's compiled code beside the package, if that is allowed. Returns where it is best kept."""
    *own, shared = cache_folders()
    patterns = [f"{kernel.prefix}-*.nbc" for kernel in KernelCache.instances]
    files = [file for folder in own for pattern in patterns for file in _listed(folder, pattern)]
    try:
        for file in files:
            if (code := _read_checked(file)) and not _read_checked(shared / file.name):
                _write_checked(shared / file.name, code)
    except OSError:
        return own[0]
    return shared if _listed(shared, "*.nbc") else None


def _listed(folder: Path, pattern: str) -> list[Path]:
    try:
        return list(folder.glob(pattern))
    except OSError:
        return []


def _read_checked(path: Path) -> bytes | None:
    """None for a file that is missing, forbidden or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    return code if hashlib.sha256(code).digest() == checksum else None


def _write_checked(path: Path, code: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
    try:
        unfinished.write_bytes(hashlib.sha256(code).digest() + code)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


class KernelCache:
    """Stands in for the cache of a numba dispatcher, which calls it under its compiler lock."""

    instances: ClassVar[list["KernelCache"]] = []
    _last_compile_s = -math.inf
    _said_unsaved = False

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.instances.append(self)

    @cached_property
    def prefix(self) -> str:
        """How the names of this kernel's files start, for the present sources."""
        function = self._function
        if function.__closure__:
            raise TypeError(f"{function.__qualname__} is a closure, whose name does not tell what it does")
        sources = sorted(_source_hashes(function.__module__).items())
        return f"{function.__name__}-{_digest(function.__module__, function.__qualname__, sources)}"

    @property
    def cache_path(self) -> str:
        return str(cache_folders()[0])

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled kernel, or None, after which numba compiles it."""
        from numba.core.compiler import CompileResult

        context.refresh()
        kernel, processor = self._name(signature), _digest(context.codegen().magic_tuple())
        for folder in cache_folders():
            if code := _read_checked(folder / f"{kernel}.{processor}.nbc"):
                return CompileResult._rebuild(context, *pickle.loads(code))
        if time.monotonic() - KernelCache._last_compile_s > _SAME_COMPILE_S:
            others = (file for folder in cache_folders() for file in _listed(folder, f"{kernel}.*.nbc"))
            if any(processor not in file.name for file in others):
                logger.warning("Compiling the signal processing: the cache was made for another processor.")
            else:
                logger.warning("Compiling the signal processing. This happens once, and can take a minute.")
        KernelCache._last_compile_s = time.monotonic()
        if _ONLY_LOADS.get():
            raise NotCachedError
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        from numba.core.serialize import dumps

        KernelCache._last_compile_s = time.monotonic()
        if compiled.library.has_dynamic_globals:
            logger.warning("%s holds an address, and so cannot be cached.", self._function.__qualname__)
            return
        name = f"{self._name(signature)}.{_digest(compiled.codegen.magic_tuple())}.nbc"
        content = dumps(compiled._reduce())
        for folder in cache_folders():
            with contextlib.suppress(OSError):
                _write_checked(folder / name, content)
                return
        if not KernelCache._said_unsaved:
            KernelCache._said_unsaved = True
            logger.warning(
                "The compiled code cannot be saved in %s, so every start will compile. Run `echocanceller "
                "warm-up` when you install, or set NUMBA_CACHE_DIR to a folder that can be written.",
                cache_folders()[0].parent,
            )

    def _name(self, signature: Any) -> str:
        return f"{self.prefix}-{_digest(str(signature))}"
