"""Lets Pipecat be imported where its resampler cannot be installed. The tests never make Pipecat resample."""


class Resampler:
    def __init__(self, *arguments, **keywords):
        raise NotImplementedError("pipecat-resampler is not installed, and this stand-in cannot resample")


StreamResampler = Resampler
