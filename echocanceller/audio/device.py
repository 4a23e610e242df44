"""What is known of one audio device, and the roles that it can have."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

Direction = Literal["input", "output"]
Role = Literal["mic", "reference", "speaker", "send"]
"""`reference` is an input that carries the far end, and `send` an output for the cleaned voice."""

_WORN = re.compile(r"head(phone|set)|airpods|ear(bud|phone)", re.IGNORECASE)
_IN_THE_ROOM = re.compile(r"speaker|line.?out", re.IGNORECASE)
_BLUETOOTH_NAME = re.compile(r"bluez_[a-z]+\.((?:[0-9A-F]{2}[_:]){5}[0-9A-F]{2})")


def lasting_key(server_name: str) -> str:
    """A sound server names a Bluetooth device after its address and its profile. Only the address lasts."""
    found = _BLUETOOTH_NAME.match(server_name)
    if not found:
        return server_name
    return f"bluez.{found[1].replace(':', '_')}" + ".monitor" * server_name.endswith(".monitor")


@dataclass(frozen=True)
class Device:
    """One direction of a device: a sound card that records and plays is two of these."""

    number: int
    name: str
    direction: Direction
    api: str
    channels: int
    sample_rate: int
    is_default: bool
    portaudio_index: int
    server_name: str = ""
    """The sound server's own name for it, if it is reached through one."""
    server_index: str = ""
    """The server's number for it, which is new each time that it is plugged in."""
    priority: int = 0
    """Where the user has chosen none, the server makes the device of highest priority the default."""
    available: bool = True
    """False if nothing is plugged into its active port."""
    flows_into: tuple[str, ...] = ()
    """The server's names for the devices that get its sound next: its monitor, its master, a remap of it."""
    muted: bool = False
    port: str = ""
    """The active port, as the server reports it."""
    form_factor: str = ""
    alsa_address: str = ""
    """The hardware behind a server's device, as in "hw:0,0"."""
    stands_for: tuple["Device", ...] = ()
    """If this is another way to reach a listed device, that device: several where names cannot tell which."""
    loopback_of: "Device | None" = None
    """The output that it records, if it is a WASAPI loopback."""

    @property
    def headphones(self) -> bool:
        """Whether it is known to be worn. A jack shared with speakers is not, unless its port says so."""
        role, _, product = self.name.partition("(")
        # The surest field comes first: a USB headset's port, or its role on Windows, is often "Speaker".
        for words in (self.form_factor, self.port, product, role):
            if _IN_THE_ROOM.search(words):
                return False
            if _WORN.search(words):
                return True
        return False

    @property
    def is_monitor(self) -> bool:
        return self.server_name.endswith(".monitor")

    @property
    def is_dummy(self) -> bool:
        """Whether it is the output that a server makes up while it has no other."""
        return self.server_name == "auto_null"

    @property
    def is_bluetooth(self) -> bool:
        return bool(_BLUETOOTH_NAME.match(self.server_name))

    @cached_property
    def key(self) -> str:
        """A name that stays the same when it is plugged in again, or changes its Bluetooth profile."""
        return lasting_key(self.server_name) or self.name

    @property
    def identity(self) -> tuple[str, str, str]:
        return self.direction, self.api, self.key

    def __str__(self) -> str:
        return f'"{self.name}"'
