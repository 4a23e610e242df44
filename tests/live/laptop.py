"""A docked laptop on a private sound server: the dock's and its own speakers and microphones, in one room."""

import time

from tests.live.sound_server import wait_for

# Each server ranks hardware by properties of its own.
BUILT_IN = "device.class=sound device.bus=pci priority.session=900"
ON_USB = "device.class=sound device.bus=usb priority.session=2100"
SPEAKERS = {"speaker": ("Desk Speakers", ON_USB, 1), "laptop": ("Laptop Speakers", BUILT_IN, 5)}
MICS = {"mic": ("Desk Microphone", ON_USB), "laptop_mic": ("Laptop Microphone", BUILT_IN)}


class Laptop:
    def __init__(self, server, room_buffer_ms=250):
        self.server, self._rooms, self._room_buffer_ms = server, {}, room_buffer_ms
        for unranked in ("speaker", "mic"):
            server.unplug(unranked)
        for name in (*MICS, *SPEAKERS):
            self.plug(name)
        wait_for(lambda: server.defaults() == ("speaker", "mic"), "the dock's devices to be the defaults")

    def plug(self, name):
        if name in MICS:
            self.server.plug_mic(name, *MICS[name])
        else:
            self.server.add_sink(name, SPEAKERS[name][0], properties=SPEAKERS[name][1])
            self._rooms[name] = self.server.start_room(self._room_buffer_ms, name, SPEAKERS[name][2])

    def unplug(self, name):
        if name in self._rooms:
            self.server.end(self._rooms.pop(name))  # The server would move its streams too, and make it howl.
        self.server.unplug(name)

    def stream(self, program):
        """The number and the device of a program's stream, or two Nones."""
        streams = self.server.streams("sink") + self.server.streams("source")
        return next(((number, device) for name, number, device in streams if name == program), (None, None))

    def move(self, role, device):
        """Moves the canceller's `speaker` or `microphone` stream. PipeWire drops some of `pactl`'s moves."""
        program, verb = (
            f"echocanceller {role}",
            "move-sink-input" if role == "speaker" else "move-source-output",
        )
        before = self.stream(program)
        for _ in range(5):
            self.server.pactl(verb, before[0], device)
            deadline_s = time.monotonic() + 1
            while time.monotonic() < deadline_s:
                if self.stream(program) != before:
                    return
        raise AssertionError("the server does not move the stream")

    def wait_for_use(self, timeout_s=20, **devices):
        """Until the canceller's `speaker` and `microphone` streams are on these devices. None is closed."""

        def in_use():
            return {role: self.stream(f"echocanceller {role}")[1] for role in devices}

        wait_for(lambda: in_use() == devices, lambda: f"{devices}, but it uses {in_use()}", timeout_s)
