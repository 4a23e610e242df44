"""Where compiled code is kept.

numba notices only edits to a kernel's own file, not to what it calls. So the folder is named after all the
sources that hold kernels and the libraries that they compile against: stale code is never found.
"""

import hashlib
import os
import re
import sys
import tempfile
from functools import cache
from importlib.metadata import version
from pathlib import Path

from platformdirs import user_cache_path

_PACKAGE = Path(__file__).resolve().parents[2]
_DECORATOR = re.compile(rb"^ *@(kernel|view_kernel|entry_point)\b", re.MULTILINE)


def _fingerprint() -> str:
    digest = hashlib.sha256(f"{_PACKAGE} {sys.version} {version('numba')} {version('rocket-fft')}".encode())
    for file in sorted(_PACKAGE.rglob("*.py")):
        source = file.read_bytes()
        # Kernels are found wherever they are. The stages' other files hold constants that get compiled in.
        if _DECORATOR.search(source) or _PACKAGE / "engine" in file.parent.parents:
            digest.update(source)
    return digest.hexdigest()[:16]


@cache
def cache_folder() -> Path | None:
    """A writable folder for this exact code, or None if there is none: then every start compiles."""
    root = os.environ.get("NUMBA_CACHE_DIR") or user_cache_path("echocanceller", appauthor=False)
    folder = Path(root) / _fingerprint()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


def is_compiled() -> bool:
    """Whether a canceller will start from cached code."""
    folder = cache_folder()
    return folder is not None and any(folder.glob("*/pipeline.process_chunk-*.nbc"))
