"""Seconds to the first processed block and for `warm-up`, with and without compiled code.

Each is also given in imports of numba, which carries over to other machines better than seconds do.

python benchmarks/start_up.py
"""

import os
import subprocess
import sys
import tempfile
import time

FIRST_BLOCK = "from echocanceller import EchoCanceller; EchoCanceller(16000).process([0.0], [0.0])"


def seconds(cache: str, *arguments: str) -> float:
    started_s, environment = time.perf_counter(), {**os.environ, "NUMBA_CACHE_DIR": cache}
    subprocess.run([sys.executable, *arguments], env=environment, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started_s


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        import_s = min(seconds(first, "-c", "import numba") for _ in range(5))
        figures = {
            "first canceller": seconds(first, "-c", FIRST_BLOCK),
            "warm-up": seconds(second, "-m", "echocanceller", "warm-up"),
            "later starts": min(seconds(first, "-c", FIRST_BLOCK) for _ in range(3)),
            "--help": min(seconds(first, "-m", "echocanceller", "--help") for _ in range(3)),
        }
    for name, taken_s in figures.items():
        print(f"{name:16}{taken_s:7.2f} s{taken_s / import_s:7.1f} imports of numba")
