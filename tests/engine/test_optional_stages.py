import subprocess
import sys

SCRIPT = """
from echocanceller import EchoCanceller, load_config
from echocanceller.engine import array_stages, optional_stages as stages

def loaded():
    entry_points = stages._run_other_filter, stages._remove_tones, array_stages.combine_channels
    print(*(len(entry_point.signatures) for entry_point in entry_points))

canceller = EchoCanceller(16000, "voice-agent")
loaded()
canceller.reconfigure("nlms")
loaded()
canceller.reconfigure(load_config(None, {"line_canceller.enabled": True}))
loaded()
canceller.process([[0.0, 0.0]], [0.0])
loaded()
"""


def test_a_stage_is_compiled_only_once_a_config_needs_it():
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], text=True)
    assert printed.splitlines() == ["0 0 0", "1 0 0", "1 1 0", "1 1 1"]
