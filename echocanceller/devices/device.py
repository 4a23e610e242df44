"""What is known of one audio device."""

import re
from dataclasses import dataclass
from typing import Literal

Direction = Literal["input", "output"]

_WORN = re.compile(r"head(phone|set)|airpods|ear(bud|phone)", re.IGNORECASE)
_IN_THE_ROOM = re.compile(r"speaker|line.?out", re.IGNORECASE)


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
        # The surest witness comes first: a USB headset's port, or its role on Windows, is often "Speaker".
        for words in (self.form_factor, self.port, product, role):
            if _IN_THE_ROOM.search(words):
                return False
            if _WORN.search(words):
                return True
        return False

    @property
    def identity(self) -> tuple[str, str, str]:
        """What stays the same when it is unplugged and plugged in again."""
        return self.direction, self.api, self.server_name or self.name

    def __str__(self) -> str:
        return f'"{self.name}"'
