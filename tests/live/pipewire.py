"""A private PipeWire server that touches no hardware."""

import json
import os
import re
import shutil
import subprocess
import tempfile
from contextlib import contextmanager

import pytest

from tests.live.sound_server import SoundServer, wait_for

# For WirePlumber 0.4, and for 0.5.
NO_HARDWARE = {
    "main.lua.d/89-test.lua": "alsa_monitor.enabled = false v4l2_monitor.enabled = false "
    "libcamera_monitor.enabled = false default_access.properties['enable-flatpak-portal'] = false",
    "bluetooth.lua.d/90-enable-all.lua": "",
    "wireplumber.conf.d/test.conf": "wireplumber.profiles = { main = { hardware.audio = disabled "
    "hardware.bluetooth = disabled hardware.video-capture = disabled } }",
}


class PipeWire(SoundServer):
    """The same devices, ranked as hardware is, and no default chosen."""

    def start(self):
        folder = str(self.folder)
        self.env = {name: value for name, value in self.env.items() if not name.startswith("PIPEWIRE_")}
        self.env |= dict.fromkeys(
            ("HOME", "XDG_CONFIG_HOME", "XDG_STATE_HOME", "PIPEWIRE_RUNTIME_DIR"), folder
        )
        self.env |= {f"DBUS_{bus}_BUS_ADDRESS": f"unix:path={folder}/no-bus" for bus in ("SESSION", "SYSTEM")}
        self.env["PULSE_SERVER"] = f"unix:{folder}/pulse/native"
        for name, text in NO_HARDWARE.items():
            path = self.folder / "wireplumber" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        self.process = self.spawn_server(["pipewire"])
        wait_for((self.folder / "pipewire-0").exists, "PipeWire")
        for program in ("wireplumber", "pipewire-pulse"):
            self.spawn_server([program])
        wait_for(self._answers, "PipeWire's PulseAudio server")
        self.add_sink("air", "Air", channels=1)
        self.add_ranked_sink("speaker", "Desk Speakers", 1000)
        self.plug_mic(properties="priority.session=2000")
        wait_for(lambda: self.metadata().get("default.audio.source") == "mic", "WirePlumber")

    def add_sink(self, name, *arguments, **options):
        super().add_sink(name, *arguments, **options)
        wait_for(lambda: name in self.names(), name)

    def add_ranked_sink(self, name, description, priority):
        self.add_sink(name, description, properties=f"priority.session={priority}")

    def metadata(self):
        printed = subprocess.run(["pw-metadata"], env=self.env, capture_output=True, text=True).stdout
        pairs = re.findall(r"key:'(default\S+)' value:'(.*?)'", printed)
        return {key: json.loads(value)["name"] for key, value in pairs}

    def choices(self):
        return {key.rpartition(".")[2]: name for key, name in self.metadata().items() if "configured" in key}


SERVERS = {
    "pulseaudio": (SoundServer, ["pulseaudio", "pactl"]),
    "pipewire": (PipeWire, ["pipewire", "pipewire-pulse", "wireplumber", "pw-metadata", "pactl"]),
}


@contextmanager
def running_server(name):
    """One of `SERVERS`. Without its programs the test skips, or fails in CI."""
    kind, programs = SERVERS[name]
    if not all(map(shutil.which, programs)):
        needs = f"needs {', '.join(programs)}, and for live audio libasound2-plugins and libportaudio2"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(needs)
    # pytest's own folders are too deep for a socket's name.
    with tempfile.TemporaryDirectory() as folder:
        server = kind(folder)
        try:
            server.start()
            yield server
        finally:
            server.stop()
