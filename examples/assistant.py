"""An assistant that plays music, ducks it when you speak, and answers until you interrupt it."""

import contextlib
from collections import deque
from pathlib import Path

import numpy as np
import soundfile

from echocanceller import LiveSession, TalkState, load_config

RATE = 16000


def hears_wake_word(block):
    """Your wake-word detector goes here. It gets every 10 ms of the microphone. This one always wakes."""
    return True


def answer_to(question):
    """Your recogniser, model and voice go here. Run slow ones on another thread, and `play` from there."""
    return soundfile.read(Path(__file__).parents[1] / "recordings" / "far.ogg", frames=10 * RATE)


def music():
    """Eight seconds of plucked chords. Use soundfile.read for a song of your own."""
    time_s = np.arange(RATE // 2) / RATE
    notes_hz = 220 * 2 ** (np.array([0, 3, 7, 12, -4, 0, 3, 8, -2, 2, 5, 10, -5, -1, 2, 7]) / 12)
    plucks = [sum(np.sin(2 * np.pi * n * hz * time_s) / n for n in range(1, 9)) for hz in notes_hz]
    return 0.1 * (np.array(plucks) * np.exp(-8 * time_s)).ravel(), RATE


def converse(session):
    song, (song_samples, song_rate) = 0, music()
    heard = deque(maxlen=3000)  # The last 30 s.
    answer, dropouts, trusted_from_s, turn_blocks, is_awake = 0, 0, 0.0, 0, False
    for block in session:
        if not song or session.heard_s(("song", song)) > 0:  # Keep the next one queued.
            song += 1
            session.play(song_samples, song_rate, item=("song", song), track="music")
        heard.append(block)
        is_awake |= hears_wake_word(block)
        stats = session.stats
        if session.dropouts > dropouts:  # Echo may slip through, and would count as a turn of yours.
            dropouts, trusted_from_s = session.dropouts, stats.time_s + 2.5
        if stats.talk_state in (TalkState.NEAR, TalkState.BOTH) and (
            turn_blocks or stats.time_s > trusted_from_s
        ):
            if not turn_blocks:
                print("Listening.", flush=True)
                for item, heard_s in session.stop_playback().items():
                    print(f"Interrupted: you heard {heard_s:.1f} s of answer {item}.", flush=True)
            turn_blocks += 1
        elif turn_blocks:
            if is_awake:
                answer += 1
                question = np.concatenate(list(heard)[-turn_blocks - 50 :])  # With its first half second.
                session.play(*answer_to(question), item=answer)
                print(f"Answer {answer}.", flush=True)
            turn_blocks, is_awake = 0, False
        session.set_volume(-20 if turn_blocks or session.queued_s else 0, track="music")


# Your turn begins after 0.2 s of voice, which a click does not last, and ends after a pause of 1 s.
config = load_config("voice-agent", {"double_talk.onset_ms": 200, "double_talk.hangover_ms": 1000})
with contextlib.suppress(KeyboardInterrupt), LiveSession(RATE, config) as session:
    print("Playing music. Speak, or press Ctrl-C.", flush=True)
    converse(session)
