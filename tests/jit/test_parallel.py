"""Compiling in worker processes. The jobs compile two small kernels into an empty cache."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import logging, sys
from echocanceller.audio.buffers import resampling_reader
from echocanceller.engine.problems import input_checks
from echocanceller.jit.parallel import compile_together

logging.basicConfig(level="INFO", format="%(message)s")
{before}
compile_together([resampling_reader.compile_reader, input_checks.load_kernels])
kernels = resampling_reader._read_available, input_checks._survey
print(*(sum(kernel.stats.cache_misses.values()) for kernel in kernels), *(len(k.signatures) for k in kernels))
"""


def compile_jobs(cache, before=""):
    """How many times this process compiled each kernel, how many forms of each it has, and its log."""
    command, environment = (
        [sys.executable, "-c", SCRIPT.format(before=before)],
        {"NUMBA_CACHE_DIR": str(cache)},
    )
    result = subprocess.run(command, env=os.environ | environment, text=True, capture_output=True, check=True)
    return result.stdout.split(), result.stderr.splitlines()


def test_workers_compile_and_this_process_only_loads(tmp_path):
    counts, log = compile_jobs(tmp_path / "cache")
    assert counts == ["0", "0", "1", "1"]
    assert log[0].startswith("Compiling") and log[1:] == ["Compiled 1 of 2 parts.", "Compiled 2 of 2 parts."]
    assert compile_jobs(tmp_path / "cache") == (counts, [])


@pytest.mark.parametrize("fault", ["sys.executable = 'no such program'", "sys.frozen = True"])
def test_with_no_workers_this_process_compiles(tmp_path, fault):
    assert compile_jobs(tmp_path / "cache", fault)[0] == ["1", "1", "1", "1"]
