"""Where compiled code goes. These work on a copy of the package, and compile only one small kernel."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import echocanceller

ASK = "from echocanceller.engine.compiled.cache import cache_folders; print(cache_folders()[0])"
RUN_A_KERNEL = "from echocanceller.streams.resampling_reader import compile_reader; compile_reader()"
SHARE = f"{RUN_A_KERNEL}; from echocanceller.engine.compiled.cache import share_cache; print(share_cache())"
WARM_UP = "from echocanceller.cli.app import app; app(['warm-up'])"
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


def folder_for(package):
    return run(package, ASK, "/home").stdout


def test_an_edit_to_any_file_with_a_kernel_gets_a_new_folder(package):
    folders = [folder_for(package) for _ in range(2)]
    assert folders[0] == folders[1]
    with_kernels = [
        file for file in package.rglob("*.py") if re.search(b"@.*(kernel|entry_point)", file.read_bytes())
    ]
    assert {"streams", "engine", "linear", "compiled"} <= {file.parent.name for file in with_kernels}
    for file in [*with_kernels, package / "engine/dsp/framing.py", package / "engine/compiled/lanes.py"]:
        file.write_bytes(file.read_bytes() + b"\n")
        folders.append(folder_for(package))
        assert folders[-1] not in folders[:-1], file


def test_a_kernel_in_a_new_folder_counts_and_an_edit_to_a_command_does_not(package):
    before = folder_for(package)
    (package / "cli" / "app.py").write_text("")
    assert folder_for(package) == before
    (package / "new").mkdir()
    (package / "new" / "stage.py").write_text("@kernel\ndef stage(): ...")
    assert folder_for(package) != before


@needs_home
def test_a_cache_from_the_build_serves_a_moved_installation_but_no_other_processor(package, tmp_path):
    assert run(package, SHARE, tmp_path / "builder").stderr.count("Compiling") == 1
    shutil.rmtree(tmp_path / "builder")
    moved = package.parent.rename(tmp_path / "image") / "echocanceller"
    assert run(moved, RUN_A_KERNEL, NOWHERE).stderr == ""
    assert "another processor" in run(moved, RUN_A_KERNEL, NOWHERE, NUMBA_CPU_NAME="generic").stderr


def test_a_damaged_file_is_compiled_again(package, tmp_path):
    run(package, RUN_A_KERNEL, NOWHERE, NUMBA_CACHE_DIR=tmp_path / "cache")
    file = max((tmp_path / "cache").rglob("*.nbc"), key=os.path.getsize)
    whole_bytes = file.stat().st_size
    os.truncate(file, whole_bytes // 2)
    assert "happens once" in run(package, RUN_A_KERNEL, NOWHERE, NUMBA_CACHE_DIR=tmp_path / "cache").stderr
    assert file.stat().st_size > 0.9 * whole_bytes


def test_without_a_writable_folder_it_runs_and_says_that_every_start_will_compile(package):
    result = run(package, SHARE, NOWHERE, NUMBA_CACHE_DIR=NOWHERE)
    assert result.stdout == "None\n"
    assert "every start will compile" in result.stderr


@needs_home
def test_after_warm_up_another_user_compiles_nothing(package, tmp_path):
    # The builder has this run's compiled code, which spares the test half a minute.
    compiled = echocanceller.warm_up()
    shutil.copytree(compiled, run(package, ASK, tmp_path / "builder").stdout.strip())
    shutil.copytree(Path(echocanceller.__file__).parents[1] / "configs", package / "configs")
    assert (
        f"Ready. The compiled code is in {package.parent}"
        in run(package, WARM_UP, tmp_path / "builder").stderr
    )
    agent = "import echocanceller as e; e.EchoCanceller(8000, 'voice-agent', reference_rate=22050)"
    assert run(package, f"{agent}; {RUN_A_KERNEL}", NOWHERE).stderr == ""
