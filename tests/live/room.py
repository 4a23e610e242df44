"""A room between two null sinks: what a speaker plays arrives, reverberant and with faint noise, in `air`.

Usage: room.py RESPONSES.npy BUFFER_MS SPEAKER. The file holds a response for each of its two loudspeakers.
"""

import fcntl
import subprocess
import sys
import termios

import numpy as np

RATE = 48000
BLOCK = 1920
NOISE_DBFS = -75
FORMAT = ["--raw", "--format=float32le", f"--rate={RATE}"]
# Sound that piles up in a stall would delay the echo for good, so more than this is dropped.
LONGEST_BACKLOG_S = 0.2


def backlog_s(pipe):
    waiting_bytes = int.from_bytes(fcntl.ioctl(pipe, termios.FIONREAD, bytes(4)), sys.byteorder)
    return waiting_bytes / 4 / RATE


def main():
    responses = np.load(sys.argv[1])
    size = 1 << (len(responses) + BLOCK).bit_length()
    spectra = np.fft.rfft(responses, size, axis=0)
    random = np.random.default_rng(0)
    ringing = np.zeros(size)
    listen = ["parec", f"--device={sys.argv[3]}.monitor", "--channels=2", "--latency-msec=20", *FORMAT]
    listen.append("--property=node.dont-reconnect=true")  # PipeWire would move it to each new default.
    buffering = [f"--latency-msec={sys.argv[2]}", "--process-time-msec=20"]
    sound = ["pacat", "--device=air", "--channels=1", *buffering, *FORMAT]
    with (
        subprocess.Popen(listen, stdout=subprocess.PIPE) as played,
        subprocess.Popen(sound, stdin=subprocess.PIPE, bufsize=0) as heard,
    ):
        while len(data := played.stdout.read(BLOCK * 8)) == BLOCK * 8:
            block = np.frombuffer(data, np.float32).reshape(BLOCK, 2)
            ringing += np.fft.irfft((np.fft.rfft(block, size, axis=0) * spectra).sum(axis=1), size)
            noise = random.standard_normal(BLOCK) * 10 ** (NOISE_DBFS / 20)
            if backlog_s(heard.stdin) < LONGEST_BACKLOG_S:
                heard.stdin.write((ringing[:BLOCK] + noise).astype(np.float32).tobytes())
            ringing = np.concatenate([ringing[BLOCK:], np.zeros(BLOCK)])


if __name__ == "__main__":
    main()
