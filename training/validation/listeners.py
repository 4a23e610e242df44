"""The models that judge a voice: Whisper for its words, and PESQ and AECMOS for its quality."""

from functools import cache
from typing import Any

import jiwer
import pesq
import torch
import transformers
from speechmos import aecmos

from training.model import PRECISION
from training.signals import RATE, Signal, at_level

_RECOGNISER = "openai/whisper-base"
_LEVEL_DBFS, _MOST_TOKENS = -26, 64
_WINDOW_S, _POSITIONS_PER_S = 15, 50
_WORST_PESQ = 1.0


@cache
def _whisper() -> tuple[Any, Any]:
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    model = transformers.WhisperForConditionalGeneration.from_pretrained(_RECOGNISER, dtype=PRECISION)
    # Whisper pads every sound to 30 s. Calls fit in half of that, which takes half the time.
    positions = model.config.max_source_positions = _WINDOW_S * _POSITIONS_PER_S
    encoder = model.model.encoder
    encoder.embed_positions = torch.nn.Embedding.from_pretrained(encoder.embed_positions.weight[:positions])
    return transformers.WhisperProcessor.from_pretrained(_RECOGNISER), model


def transcribe(sounds: list[Signal]) -> list[str]:
    """As English, in Whisper's normal spelling."""
    if not sounds:
        return []
    processor, model = _whisper()
    levelled = [at_level(x, _LEVEL_DBFS) for x in sounds]
    batch = processor.feature_extractor(
        levelled, sampling_rate=RATE, max_length=_WINDOW_S * RATE, return_tensors="pt"
    )
    features = batch.input_features.to(model.dtype)
    tokens = model.generate(features, language="en", task="transcribe", max_new_tokens=_MOST_TOKENS)
    return [
        processor.tokenizer.normalize(x) for x in processor.batch_decode(tokens, skip_special_tokens=True)
    ]


def wrong_words(said: str, heard: str) -> int:
    """At most as many as were said, because a recogniser can loop."""
    counts = jiwer.process_words(said, heard)
    return int(min(counts.substitutions + counts.deletions + counts.insertions, len(said.split())))


def quality(voice: Signal, out: Signal) -> float:
    """Wideband PESQ. An output in which it finds no speech gets the worst score."""
    score = pesq.pesq(RATE, voice, out, "wb", pesq.PesqError.RETURN_VALUES) if out.any() else _WORST_PESQ
    return float(score) if score > _WORST_PESQ else _WORST_PESQ


def ratings(mic: Signal, reference: Signal, out: Signal) -> tuple[float, float]:
    """AECMOS's, of the echo and of the voice in double talk."""
    signals = {name: x.clip(-1, 1) for name, x in (("mic", mic), ("lpb", reference), ("enh", out))}
    rated = aecmos.run(signals, RATE, "dt")
    return float(rated["echo_mos"]), float(rated["deg_mos"])
