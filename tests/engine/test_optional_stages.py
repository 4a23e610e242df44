import subprocess
import sys

SCRIPT = """
from echocanceller import EchoCanceller, load_config
from echocanceller.engine import optional_stages as stages

def loaded():
    print(len(stages._run_other_filter.signatures), len(stages._remove_tones.signatures))

canceller = EchoCanceller(16000, "voice-agent")
loaded()
canceller.reconfigure("nlms")
loaded()
canceller.reconfigure(load_config(None, {"line_canceller.enabled": True}))
loaded()
"""


def test_a_stage_is_compiled_only_once_a_config_needs_it():
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], text=True)
    assert printed.splitlines() == ["0 0", "1 0", "1 1"]
