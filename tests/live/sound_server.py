"""A private PulseAudio server with a speaker, a microphone and a simulated room between them."""

import contextlib
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from echocanceller.simulation.rooms import room_response

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "echocanceller"]
RATE = 48000
ROOM_RT60_S = 0.2
ROOM_GAIN_DB = -10


def wait_for(condition, what, timeout_s=20):
    """The condition's first true value. `what` may be a function, to describe the failure as it then is."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what() if callable(what) else what}"
        time.sleep(0.05)
    return value


class SoundServer:
    """Sinks `speaker` and `air`, and a source `mic` that hears `air`."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.env = {name: value for name, value in os.environ.items() if not name.startswith("PULSE_")}
        self.env |= {"PULSE_SERVER": f"unix:{folder}/socket", "XDG_RUNTIME_DIR": str(folder)}
        self._children = []
        self._modules = {}

    def start(self):
        protocol = f"module-native-protocol-unix socket={self.folder}/socket auth-anonymous=1"
        options = ["-n", "--daemonize=no", "--exit-idle-time=-1", "--use-pid-file=no", "--disable-shm"]
        options += ["--realtime=no", "--high-priority=no"]
        home = {"HOME": str(self.folder), "XDG_CONFIG_HOME": str(self.folder)}
        command = ["pulseaudio", *options, "-L", protocol]
        self.process = self.spawn_server(command, env=self.env | home)
        wait_for(self._answers, "the sound server")
        self.furnish()

    def furnish(self):
        self.add_sink("air", "Air", channels=1)
        self.plug_speaker()
        self.plug_mic()
        self.pactl("set-default-sink", "speaker")
        self.pactl("set-default-source", "mic")

    def _answers(self):
        return subprocess.run(["pactl", "info"], env=self.env, capture_output=True).returncode == 0

    def spawn(self, command, **options):
        """A child that ends with the server."""
        options = {"env": self.env, "stdin": subprocess.DEVNULL} | options
        # In a session of its own, Linux would give it a fair share of the CPU whatever its niceness.
        child = subprocess.Popen(list(map(str, command)), process_group=0, **options)
        self._children.append(child)
        return child

    def spawn_server(self, command, **options):
        """Ahead of ordinary processes where that is allowed, as on a desktop."""
        return self.spawn(["nice", "-n", "-11", *command], stderr=subprocess.DEVNULL, **options)

    def end(self, child):
        if child.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
        child.wait()

    def stop(self):
        while self._children:
            self.end(self._children.pop())

    def pactl(self, *arguments):
        env = self.env | {"LC_ALL": "C"}
        return subprocess.run(
            ["pactl", *arguments], env=env, check=True, capture_output=True, text=True
        ).stdout

    def names(self):
        lines = (self.pactl("list", "short", "sinks") + self.pactl("list", "short", "sources")).splitlines()
        return {line.split("\t")[1] for line in lines}

    def defaults(self):
        return self.pactl("get-default-sink").strip(), self.pactl("get-default-source").strip()

    def add_sink(self, name, description, channels=2, rate=RATE, properties=""):
        form = ["format=float32le", f"rate={rate}", f"channels={channels}", "norewinds=1"]
        described = f"sink_properties=\"device.description='{description}' {properties}\""
        self._modules[name] = self.pactl(
            "load-module", "module-null-sink", f"sink_name={name}", described, *form
        )

    def plug_speaker(self):
        self.add_sink("speaker", "Desk Speakers")

    def plug_mic(self, name="mic", description="Desk Microphone", properties="", form=()):
        described = f"source_properties=\"device.description='{description}' {properties}\""
        arguments = ["module-remap-source", f"source_name={name}", "master=air.monitor", described, *form]
        self._modules[name] = self.pactl("load-module", *arguments)

    def streams(self, kind):
        """For "sink" or "source": each stream as (its program's name, its number, its device's name)."""
        devices = dict(line.split("\t")[:2] for line in self.pactl("list", "short", f"{kind}s").splitlines())
        listed = self.pactl("list", "sink-inputs" if kind == "sink" else "source-outputs")
        pattern = rf'#(\d+)\n.*?\t{kind.capitalize()}: (\d+)\n.*?application\.name = "(.*?)"'
        found = (re.search(pattern, entry, re.DOTALL) for entry in listed.split("\n\n"))
        return [(each[3], each[1], devices.get(each[2])) for each in found if each]

    def unplug(self, name):
        self.pactl("unload-module", self._modules.pop(name).strip())

    def start_room(self, buffer_ms=250, speaker="speaker", seed=1):
        """Returns once it sounds. The buffer adds to the echo's delay, and rides out a busy machine."""
        shape = {"rt60_s": ROOM_RT60_S, "delay_ms": 3, "gain_db": ROOM_GAIN_DB}
        responses = np.stack([room_response(RATE, seed + side, **shape) for side in (0, 1)], axis=1)
        np.save(self.folder / f"{speaker}.npy", responses)
        script = Path(__file__).with_name("room.py")
        command = [sys.executable, script, self.folder / f"{speaker}.npy", buffer_ms, speaker]
        room = self.spawn_server(command)
        ear = self.listen("air.monitor", subprocess.PIPE)
        with ear.stdout:
            wait_for(lambda: any(ear.stdout.read(8000)), "the room's noise")
        self.end(ear)
        return room

    def listen(self, source, into, rate=16000, latency_ms=40):
        """Records a source as raw mono float32."""
        form = [
            "--raw",
            "--format=float32le",
            f"--rate={rate}",
            "--channels=1",
            f"--latency-msec={latency_ms}",
        ]
        return self.spawn(["parec", f"--device={source}", *form], stdout=into)

    def play(self, sink, path):
        return self.spawn(["paplay", f"--device={sink}", "--latency-msec=200", path])
