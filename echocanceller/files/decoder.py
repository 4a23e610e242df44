"""What `SoundReader` needs of a decoder, whether the file is compressed or not."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from echocanceller.files.speakers import Speakers

MAX_CHANNELS = 1024
RAW_ADVICE = (
    "Raw samples do not say their rate or type; `echocanceller pipe` takes them, or convert them to WAV"
)


class UnreadableError(Exception):
    """The message is the cause, worded to follow the file's name."""


class Hole(NamedTuple):
    """Silence that stands in for lost sound."""

    start_s: float
    duration_s: float


class Decoder(ABC):
    sample_rate: int
    channels: int
    subtype: str
    """The encoding, by libsndfile's name if it is PCM."""
    frames: int | None
    """The length to expect. None if the file was left unfinished and gives none."""
    slack_frames = 0
    """How far short of `frames` a whole file may come."""
    wrong_claim: str | None = None
    """What the header says of the length, if that is known to be wrong, as in "says 3.00 s"."""
    is_cut_off = False
    """Whether the file is known to end in the middle of its data."""
    holes: Sequence[Hole] = ()
    """Those that have been met so far."""
    has_timestamps = True
    """Without them, the length of a hole is only an estimate."""
    damage: str | None = None
    """Any other fault that has been met so far."""
    speakers: Speakers = ()
    """Empty if the file does not say."""
    start_s = 0.0
    """When the track begins, on the clock that all the file's tracks share."""
    timestamp_lead_s = 0.0
    """How far the timestamps have run ahead of the count of samples so far, as a drifting clock does."""
    track = 0
    """Which of the file's audio tracks this is."""
    undecodable_tracks: Sequence[int] = ()
    """Those in an encoding that FFmpeg does not know, such as Apple's Spatial Audio."""
    titles: Sequence[str] = ("",)
    """Of all the file's audio tracks. Empty for a track that has none."""

    @abstractmethod
    def blocks(self, frames: int) -> Iterator[np.ndarray]:
        """All the sound, as float32 of shape (n, channels), in blocks of about `frames`."""

    def close(self) -> None:  # noqa: B027
        """The file itself is the caller's to close."""


def check_channel_count(channels: int) -> None:
    if channels > MAX_CHANNELS:
        raise UnreadableError(f"has {channels} channels, but at most {MAX_CHANNELS} can be read")
