"""What a run comes to, as one dictionary."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from echocanceller.engine.canceller import EchoCanceller

Summary = dict[str, Any]


def summarize(canceller: "EchoCanceller", cpu_percent: float | None = None) -> Summary:
    """The keys that every command reports. They are public: add to them, but never rename one."""
    stats = canceller.stats
    return {
        "algorithm": canceller.config.filter.algorithm,
        "sample_rate": canceller.sample_rate,
        "duration_s": stats.time_s,
        "latency_ms": 1000 * canceller.latency_samples / canceller.sample_rate,
        "erle_db": stats.mean_erle_db,
        "filter_erle_db": stats.mean_filter_erle_db,
        "mic_to_output_db": stats.mic_to_output_db,
        "delay_ms": stats.delay_ms,
        "drift_ppm": stats.drift_ppm,
        "delay_jumps": stats.delay_jumps,
        "tail_ms": stats.tail_ms,
        "reverberation_time_s": stats.reverberation_time_s,
        "clipped_samples": stats.clipped_samples,
        "recoveries": stats.recoveries,
        "cpu_percent": cpu_percent,
        "tones_hz": [tone.frequency_hz for tone in stats.tones],
        "microphones": [microphone.use for microphone in stats.microphones],
        "problem": stats.problem and asdict(stats.problem),
    }
