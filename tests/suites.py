"""A pytest plugin: splits the tests into a quick suite and the rest, and can forbid skips."""

import os
from pathlib import Path

import pytest

# A test that has one of these markers is left out of the quick suite. pyproject.toml says what each means.
NOT_QUICK = {"framework", "slow", "sound_server"}
# These files import a framework, so the quick suite must not even load them.
FRAMEWORK_FILES = {
    Path(__file__).parent / "integrations" / name
    for name in ("test_livekit.py", "test_pipecat.py", "test_sockets.py")
}


def pytest_addoption(parser):
    parser.addoption("--suite", choices=("quick", "rest"), help="Run one of the two suites, and not both.")
    parser.addoption("--no-skips", action="store_true", help="Count a test that skips as a failure.")


def pytest_configure(config):
    # Workers and the commands that tests start inherit these. There is a worker for each core already, and
    # a BLAS thread that waits for work spins.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if config.getoption("no_skips"):
        config.pluginmanager.register(SkipsFail())


def pytest_ignore_collect(collection_path, config):
    return True if config.getoption("suite") == "quick" and collection_path in FRAMEWORK_FILES else None


@pytest.hookimpl(tryfirst=True)  # Ahead of -m, which reads the marker.
def pytest_collection_modifyitems(config, items):
    suites = {"quick": [], "rest": []}
    for item in items:
        if item.path in FRAMEWORK_FILES:
            item.add_marker("framework")
        is_quick = NOT_QUICK.isdisjoint(marker.name for marker in item.iter_markers())
        suites["quick" if is_quick else "rest"].append(item)
    if chosen := config.getoption("suite"):
        items[:] = suites.pop(chosen)
        config.hook.pytest_deselected(items=suites.popitem()[1])


class SkipsFail:
    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_make_collect_report(self):
        return self._failed_if_skipped((yield))

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self):
        return self._failed_if_skipped((yield))

    @staticmethod
    def _failed_if_skipped(report):
        if report.skipped and not hasattr(report, "wasxfail"):
            report.outcome, report.longrepr = "failed", f"--no-skips forbids this. {report.longrepr[-1]}"
        return report
