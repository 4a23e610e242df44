"""Where compiled code goes. These ask for the folder only, and compile nothing."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import echocanceller

ASK = "from echocanceller.engine.compiled.cache import cache_folder; print(cache_folder())"


def folder_for(package_parent, cache_root):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache_root)}
    command = [sys.executable, "-B", "-c", ASK]
    return subprocess.check_output(command, cwd=package_parent, env=environment, text=True).strip()


def test_an_edit_to_any_file_with_a_kernel_gets_a_new_folder(tmp_path):
    package = shutil.copytree(Path(echocanceller.__file__).parent, tmp_path / "echocanceller")
    folders = [folder_for(tmp_path, tmp_path / "cache") for _ in range(2)]
    assert folders[0] == folders[1]
    assert not Path(folders[0]).is_relative_to(package)
    with_kernels = [
        file for file in package.rglob("*.py") if re.search("@.*(kernel|entry_point)", file.read_text())
    ]
    assert {"streams", "engine", "linear", "compiled"} <= {file.parent.name for file in with_kernels}
    for file in [*with_kernels, package / "engine/dsp/framing.py", package / "engine/compiled/lanes.py"]:
        file.write_text(file.read_text() + "\n")
        assert folder_for(tmp_path, tmp_path / "cache") not in folders, file
        folders.append(folder_for(tmp_path, tmp_path / "cache"))


def test_a_kernel_in_a_new_folder_counts_and_an_edit_to_a_command_does_not(tmp_path):
    package = shutil.copytree(Path(echocanceller.__file__).parent, tmp_path / "echocanceller")
    before = folder_for(tmp_path, tmp_path / "cache")
    (package / "cli" / "app.py").write_text("")
    assert folder_for(tmp_path, tmp_path / "cache") == before
    (package / "new").mkdir()
    (package / "new" / "stage.py").write_text("@kernel\ndef stage(): ...")
    assert folder_for(tmp_path, tmp_path / "cache") != before


def test_without_a_writable_folder_nothing_is_cached(tmp_path):
    (tmp_path / "file").touch()
    assert folder_for(Path(echocanceller.__file__).parents[1], tmp_path / "file" / "cache") == "None"
