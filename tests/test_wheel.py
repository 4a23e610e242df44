import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

from echocanceller.config.loading import presets

ROOT = Path(__file__).parents[1]
USE_THE_DATA = """
import echocanceller
from echocanceller.config.loading import presets
from echocanceller.simulation.story import tell
print(echocanceller.__file__)
print(*(name for name in presets() if echocanceller.load_config(name)))
assert tell().mic.any()
"""


def test_the_wheel_holds_all_that_runs_outside_the_checkout(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path)
    for path in (ROOT / "echocanceller").rglob("[!.]*.*"):
        assert "__pycache__" in path.parts or (tmp_path / path.relative_to(ROOT)).is_file(), path
    result = subprocess.run([sys.executable, "-c", USE_THE_DATA], capture_output=True, text=True, check=True)
    home, names = result.stdout.splitlines()
    assert Path(home).resolve().is_relative_to(tmp_path.resolve())
    assert names.split() == list(presets())
