"""What to do with each pair, settled and checked before any of the work."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from echocanceller.config.settings import Config
from echocanceller.errors import InputError
from echocanceller.files.broadcast_wav import read_broadcast_info
from echocanceller.files.output_file import (
    FLOAT_BITS,
    INTEGER_BITS,
    LOSSLESS,
    VIDEO,
    Encoding,
    VideoEncoding,
    choose_encoding,
)
from echocanceller.files.reading import require_pyav
from echocanceller.files.whole_files import check_not_sound, check_outputs, make_folder
from echocanceller.offline.alignment import AlignedPair, align
from echocanceller.offline.pairs import OUTPUT_ENDING, Inputs, Pair
from echocanceller.offline.tracks.source import NO_REFERENCE

PLOT_SUFFIXES = (".png", ".svg", ".pdf")
FILE_SUFFIXES = (".wav", ".flac", ".ogg", ".mp3", *VIDEO, ".csv", ".html", *PLOT_SUFFIXES)


@dataclass(frozen=True)
class Outputs:
    output: Path | None = None
    metrics: Path | None = None
    plot: Path | None = None
    report: Path | None = None

    @property
    def paths(self) -> list[Path]:
        return [path for path in vars(self).values() if path]

    def for_pair(self, pair: Pair, in_batch: bool) -> "Outputs":
        """Replaces each path that is a folder with a file in it, named after the pair."""
        suffix = pair.mic.path.suffix.lower()
        stays_video = (
            in_batch and suffix in VIDEO and pair.reference.path in (pair.mic.path, NO_REFERENCE.path)
        )
        endings = {
            "output": OUTPUT_ENDING + (suffix if suffix in LOSSLESS or stays_video else ".wav"),
            "metrics": ".csv",
            "plot": ".png",
            "report": ".html",
        }
        folders = {key: path for key, path in vars(self).items() if path and os.path.isdir(path)}
        return replace(self, **{key: path / (pair.name + endings[key]) for key, path in folders.items()})


@dataclass(frozen=True)
class Job:
    """A plan whose files have been opened and found usable."""

    aligned: AlignedPair
    config: Config
    outputs: Outputs
    encoding: Encoding | VideoEncoding | None


@dataclass(frozen=True)
class Plan:
    pair: Pair
    outputs: Outputs
    config_for: Callable[[Pair], Config]
    offset_s: float | None
    rate: int | None
    bits: str | None

    def prepare(self) -> Job:
        config = self.config_for(self.pair)
        if not self.pair.has_reference:
            config = removing_noise(config)
        path = self.outputs.output
        is_video = path is not None and path.suffix.lower() in VIDEO
        if path and is_video:  # What cannot be written is refused before the search.
            self._video_encoding(path, self.pair)
        aligned = align(self.pair, config, self.offset_s)
        encoding: Encoding | VideoEncoding | None = None
        if path and is_video:
            encoding = self._video_encoding(path, aligned.pair)
            aligned.notes += encoding.notes
        elif path:
            encoding = self._sound_encoding(path, aligned)
        return Job(aligned, config, self.outputs, encoding)

    def _sound_encoding(self, path: Path, aligned: AlignedPair) -> Encoding:
        """Adds a note for what the output cannot keep of the microphone's file."""
        rate = self.rate or aligned.mic_rate
        encoding = choose_encoding(path, rate, aligned.mic_subtype, self.bits, aligned.duration_s)
        depths = INTEGER_BITS | FLOAT_BITS
        depth = depths.get(encoding.subtype, 64)
        if not self.bits and depths.get(aligned.mic_subtype, 0) > depth:
            aligned.notes.append(f"The output has {depth} bits, the most that {encoding.container} holds")
        info = read_broadcast_info(aligned.pair.mic.path, aligned.mic_rate)
        if encoding.container in ("WAV", "RF64"):
            return replace(encoding, broadcast_info=info)
        if info and info.time_reference_s:
            aligned.notes.append(
                "The microphone's Broadcast WAV timecode is left out. A .wav output keeps it"
            )
        return encoding

    def _video_encoding(self, path: Path, pair: Pair) -> VideoEncoding:
        if self.bits:
            raise InputError(f"{path}: a video keeps its track's encoding; leave out --bits, or write .wav")
        require_pyav(path)
        from echocanceller.files.video_streams import choose_video_encoding

        return choose_video_encoding(path, pair.mic.path, pair.mic.number, self.rate)


def removing_noise(config: Config) -> Config:
    if not config.suppressor.enabled:
        raise InputError("with no reference only the noise is removed, and that takes suppressor.enabled")
    return config.model_copy(
        update={"suppressor": config.suppressor.model_copy(update={"remove_noise": True})}
    )


def plan_replays(
    inputs: Inputs,
    outputs: Outputs,
    other_inputs: list[Path],
    *,
    config_for: Callable[[Pair], Config],
    offset_s: float | None,
    rate: int | None,
    bits: str | None,
) -> list[Plan]:
    if inputs.is_folder:
        for path in outputs.paths:
            if path.suffix.lower() in FILE_SUFFIXES and not os.path.isdir(path):
                raise InputError(f"{path}: a folder of pairs gives a file for each, so name a folder here")
        for path in outputs.paths:
            make_folder(path)
    plans = [
        Plan(pair, outputs.for_pair(pair, inputs.is_folder), config_for, offset_s, rate, bits)
        for pair in inputs.pairs
    ]
    check_outputs((path for plan in plans for path in plan.outputs.paths), inputs.paths + other_inputs)
    check_not_sound("--report", outputs.report)
    check_not_sound("--metrics", outputs.metrics)
    check_plot_name(plans[0].outputs.plot)
    return plans


def check_plot_name(path: Path | None) -> None:
    if path and path.suffix.lower() not in PLOT_SUFFIXES:
        raise InputError(f"{path}: a plot's name must end in one of {', '.join(PLOT_SUFFIXES)}")
