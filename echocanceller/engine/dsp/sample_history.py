"""A stretch of an endless stream, addressed by sample number."""

from collections import defaultdict

import numpy as np

from echocanceller.jit.kernel import Floats


class SampleHistory:
    """Interleaved samples in pages of one second, so that memory follows what is held."""

    def __init__(self, sample_rate: int, channels: int) -> None:
        self.sample_rate, self.channels = sample_rate, channels
        self.start = self.end = 0
        """The first sample that is held, and the one after the last."""
        self._page_size = sample_rate * channels
        self._pages: dict[int, Floats] = defaultdict(lambda: np.empty(sample_rate * channels, np.float32))

    def append(self, samples: Floats) -> None:
        page, first = divmod(self.end * self.channels, self._page_size)
        while len(samples) > (room := self._page_size - first):
            self._pages[page][first:] = samples[:room]
            self.end += room // self.channels
            samples, page, first = samples[room:], page + 1, 0
        self._pages[page][first : first + len(samples)] = samples
        self.end += len(samples) // self.channels

    def read(self, start: int, count: int) -> Floats:
        """A copy, with zeros for what is not held."""
        out = np.zeros(count * self.channels, np.float32)
        at, stop = max(start, self.start) * self.channels, min(start + count, self.end) * self.channels
        while at < stop:
            page, first = divmod(at, self._page_size)
            piece, place = self._pages[page][first : first + stop - at], at - start * self.channels
            out[place : place + len(piece)] = piece
            at += len(piece)
        return out

    def forget_before(self, start: int) -> None:
        """Only whole pages go."""
        while self.start + self.sample_rate <= min(start, self.end):
            del self._pages[self.start // self.sample_rate]
            self.start += self.sample_rate

    def cut_at(self, end: int) -> None:
        for page in [page for page in self._pages if page * self.sample_rate >= end]:
            del self._pages[page]
        self.end = end
