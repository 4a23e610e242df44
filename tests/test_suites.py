"""The plugin that splits the tests, tried on a small suite of its own."""

import os
import re
import subprocess
import sys
from pathlib import Path

TESTS = """
import pytest

def test_plain(): pass
@pytest.mark.slow
def test_slow(): pass
@pytest.mark.xfail
def test_expected_to_fail(): assert False
@pytest.mark.sound_server
def test_skipping(): pytest.skip("no server")
"""


def outcomes(*options):
    Path("test_some.py").write_text(TESTS)
    env = os.environ | {
        "PYTHONPATH": str(Path(__file__).parents[1]),
        "PYTEST_ADDOPTS": "",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }
    command = [sys.executable, "-m", "pytest", "-p", "tests.suites", "-v", *options]
    printed = subprocess.run(command, env=env, capture_output=True, text=True).stdout
    return dict(re.findall(r"::test_(\w+) ([A-Z]+)", printed)), printed


def test_each_test_is_in_one_suite_and_a_skip_can_be_a_failure():
    assert outcomes("--suite=quick", "--no-skips")[0] == {"plain": "PASSED", "expected_to_fail": "XFAIL"}
    assert outcomes("--suite=rest")[0] == {"slow": "PASSED", "skipping": "SKIPPED"}
    assert outcomes("--suite=rest", "--no-skips")[0] == {"slow": "PASSED", "skipping": "FAILED"}


def test_a_whole_file_that_skips_is_a_failure_too():
    Path("test_absent.py").write_text("import pytest; pytest.importorskip('absent', reason='needs it')")
    assert "--no-skips forbids this. Skipped: needs it" in outcomes("--no-skips")[1]
