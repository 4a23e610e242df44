"""Where compiled code goes. These work on a copy of the package, and compile only one small kernel."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import echocanceller

ASK = "from echocanceller.jit.cache import cache_folders; print(cache_folders()[0])"
RUN_A_KERNEL = "from echocanceller.audio.buffers.resampling_reader import compile_reader; compile_reader()"
SHARE = f"{RUN_A_KERNEL}; from echocanceller.jit.cache import share_cache; print(share_cache())"
WARM_UP = "from echocanceller.cli.app import app; app(['warm-up'])"
A_CALL = """
import numpy as np, echocanceller as e
for channels in (1, 2):
    canceller = e.EchoCanceller(8000, "voice-agent", reference_channels=channels, reference_rate=22050)
    canceller.queue_reference(np.full((22050, channels), 0.1))
    canceller.process(np.random.default_rng(0).normal(0, 0.1, 12000))
    canceller.process(bytes(16000), bytes(44100 * channels))
    canceller.stats
"""
NOWHERE = f"{os.devnull}/home"  # Not even root can make this folder.
needs_home = pytest.mark.skipif(sys.platform == "win32", reason="Windows' cache folder does not follow HOME")


@pytest.fixture
def package(tmp_path):
    return shutil.copytree(Path(echocanceller.__file__).parent, tmp_path / "site" / "echocanceller")


def run(package, code, home, **variables):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "XDG_"))}
    environment = {**inherited, "HOME": str(home), **{k: str(v) for k, v in variables.items()}}
    command = [sys.executable, "-B", "-c", code]
    return subprocess.run(
        command, cwd=package.parent, env=environment, text=True, capture_output=True, check=True
    )


PROBE = """
from echocanceller.jit.kernel import entry_point
from {module} import PROBED

@entry_point
def probe():
    return PROBED
"""


@pytest.mark.parametrize(
    ("folder", "file"),
    [
        ("engine", "engine/state.py"),
        ("engine", "rates.py"),
        ("recording", "recording/recorder.py"),
        ("offline", "offline/steps.py"),
    ],
)
def test_an_edit_to_a_file_that_a_kernel_imports_changes_what_runs(package, tmp_path, folder, file):
    module = "echocanceller." + file.removesuffix(".py").replace("/", ".")
    (package / folder / "probe.py").write_text(PROBE.format(module=module))
    code = f"from echocanceller.{folder}.probe import probe; print(probe())"
    for value in (1, 2):
        with open(package / file, "a") as source:
            source.write(f"PROBED = {value}\n")
        assert run(package, code, NOWHERE, NUMBA_CACHE_DIR=tmp_path / "cache").stdout == f"{value}\n"


def test_an_edit_to_a_file_that_a_kernel_imports_through_another_changes_what_runs(package, tmp_path):
    (package / "engine" / "probe.py").write_text(PROBE.format(module="echocanceller.engine.between"))
    between = "from echocanceller.files import (\n    values as renamed,\n)\nPROBED = renamed.PROBED\n"
    (package / "engine" / "between.py").write_text(between)
    code = "from echocanceller.engine.probe import probe; print(probe())"
    for value in (1, 2):
        (package / "files" / "values.py").write_text(f"PROBED = {value}\n")
        assert run(package, code, NOWHERE, NUMBA_CACHE_DIR=tmp_path / "cache").stdout == f"{value}\n"


def test_an_edit_to_a_file_that_no_kernel_imports_compiles_nothing(package, tmp_path):
    name_the_engine = "from echocanceller.engine import pipeline; print(pipeline.process_chunk._cache.prefix)"
    code = f"{RUN_A_KERNEL}; {name_the_engine}"
    before = run(package, code, NOWHERE, NUMBA_CACHE_DIR=tmp_path / "cache")
    for file in ("cli/app.py", "files/reading.py", "engine/supervisor.py", "recording/recorder.py"):
        (package / file).write_text((package / file).read_text() + "# An edit.\n")
    after = run(package, code, NOWHERE, NUMBA_CACHE_DIR=tmp_path / "cache")
    assert (after.stdout, after.stderr) == (before.stdout, "")


@needs_home
@pytest.mark.slow
def test_a_cache_from_the_build_serves_a_moved_installation_but_no_other_processor(package, tmp_path):
    assert run(package, SHARE, tmp_path / "builder").stderr.count("Compiling") == 1
    shutil.rmtree(tmp_path / "builder")
    moved = package.parent.rename(tmp_path / "image") / "echocanceller"
    assert run(moved, RUN_A_KERNEL, NOWHERE).stderr == ""
    assert "another processor" in run(moved, RUN_A_KERNEL, NOWHERE, NUMBA_CPU_NAME="generic").stderr


@pytest.mark.slow
def test_a_damaged_file_is_compiled_again(package, tmp_path):
    """A power cut can leave a file short, or at its full length with a hole."""
    run(package, RUN_A_KERNEL, NOWHERE, NUMBA_CACHE_DIR=tmp_path / "cache")
    short, *_, holed = sorted((tmp_path / "cache").rglob("*.nbc"), key=os.path.getsize)
    os.truncate(short, short.stat().st_size // 2)
    with open(holed, "r+b") as file:
        file.seek(holed.stat().st_size // 10)
        file.write(bytes(4096))
    damaged = {file: file.read_bytes() for file in (short, holed)}
    assert "happens once" in run(package, RUN_A_KERNEL, NOWHERE, NUMBA_CACHE_DIR=tmp_path / "cache").stderr
    assert all(file.read_bytes() != content for file, content in damaged.items())
    assert run(package, RUN_A_KERNEL, NOWHERE, NUMBA_CACHE_DIR=tmp_path / "cache").stderr == ""


def test_without_a_writable_folder_it_runs_and_says_that_every_start_will_compile(package):
    result = run(package, SHARE, NOWHERE, NUMBA_CACHE_DIR=NOWHERE)
    assert result.stdout == "None\n"
    assert "every start will compile" in result.stderr


@needs_home
@pytest.mark.slow
def test_after_warm_up_another_user_compiles_nothing(package, tmp_path):
    # The builder has most of this run's code, which spares the test half a minute. It compiles the rest.
    own = Path(run(package, ASK, tmp_path / "builder").stdout.strip())
    own.mkdir(parents=True)
    for file in echocanceller.warm_up().glob("*.nbc"):
        if not file.name.startswith(("_convolve", "_write")):
            shutil.copy(file, own)
    shutil.copytree(Path(echocanceller.__file__).parents[1] / "configs", package / "configs")
    assert (
        f"Ready. The compiled code is in {package.parent}"
        in run(package, WARM_UP, tmp_path / "builder").stderr
    )
    assert run(package, f"{A_CALL}\n{RUN_A_KERNEL}", NOWHERE).stderr == ""
