"""Unscaled FFTs of real signals, sixteen bins at a time.

A frame takes five short transforms. A general library does them one number at a time, with much code that has
left the caches by the next block. That took a quarter of the time at 48 kHz.

Cooley and Tukey's split lays N samples out as R ≤ 31 rows of M columns. With W(n) = exp(−2πi / n):

    Y[p, k] = W(N)^(pk) Σⱼ x[p + M j] W(R)^(jk)        a plain DFT down each column, with k in the lanes
    X[k + R q] = Σₚ Y[p, k] W(M)^(pq)                  an FFT across the columns, in Stockham's form

That gives sixteen of every R bins. The others are their mirror images: X[N − k] = X[k]*.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from echocanceller.jit.kernel import Floats, Integers, Spectrum, kernel, spectra, table, zeros
from echocanceller.jit.lanes import (
    LANES,
    complex_of,
    conj,
    imag,
    load,
    load_planar,
    real,
    reverse,
    store,
    store_planar,
)

_RADICES = (4, 2, 3, 5)
# The best first: more rows fill more of the lanes with bins that are needed.
_ROW_COUNTS = range(2 * LANES - 1, LANES - 2, -1)


class Fft(NamedTuple):
    column_dft: Floats
    """W(R)^(jk), planar."""
    twiddles: Floats
    """W(N)^(pk), planar."""
    radices: Integers
    sources: Integers
    """For each stage and output, its first input. The others follow at steps of M / radix."""
    factors: Spectrum
    """For each stage and output, what those inputs are multiplied by."""
    columns: Floats
    """Scratch space, like the next: a stage's inputs and its outputs."""
    spectrum: Spectrum


def _radices(length: int) -> list[int]:
    """Its factors among `_RADICES`."""
    radix = next((radix for radix in _RADICES if length % radix == 0), None)
    return [radix, *_radices(length // radix)] if radix else []


def is_fast(length: int) -> bool:
    """Whether it has no prime factor above 5."""
    return bool(np.prod(_radices(length)) == length)


def _planar_roots(count: int, length: int) -> Floats:
    roots = np.exp(-2j * np.pi * np.outer(np.arange(count), np.arange(LANES)) / length)
    return table(np.hstack([roots.real, roots.imag]))


@cache
def _tables(length: int) -> tuple[Floats, Floats, Integers, Integers, Spectrum]:
    rows = next(rows for rows in _ROW_COUNTS if length % (2 * rows) == 0)
    columns, stride, sources, factors = length // rows, 1, [], []
    # y[q + s (r p + k)] = Σⱼ x[q + s p + j M / r] W(M)^(k (s p + j M / r)), for the radix r and the stride s
    for radix in _radices(columns):
        p, k, q = np.unravel_index(np.arange(columns), (columns // (stride * radix), radix, stride))
        inputs = stride * p[:, None] + np.arange(max(_RADICES)) * (columns // radix)
        sources.append(q + stride * p)
        factors.append(np.exp(-2j * np.pi * k[:, None] * inputs / columns))
        stride *= radix
    stages = table(_radices(columns), np.int64), table(sources, np.int64), table(factors, np.complex64)
    return _planar_roots(rows, rows), _planar_roots(columns, length), *stages


def create(length: int) -> Fft:
    """`length` must be `is_fast`, a multiple of 4 and at least 200."""
    tables = _tables(length)
    return Fft(*tables, zeros(2, *tables[1].shape), spectra(length // 2 + 1))


@kernel
def forward(fft: Fft, samples: Floats, spectrum: Spectrum) -> None:
    """Fill the bins from 0 to N / 2."""
    rows, columns, work = len(fft.column_dft), len(fft.twiddles), fft.columns
    # Two columns at a time, which share the loads of the DFT's row.
    for p in range(0, columns, 2):
        even = odd = complex_of(0, 0)
        for j in range(rows):
            roots, pair = load_planar(fft.column_dft, (j, 0)), np.uint64(p + columns * j)
            even += roots * samples[pair]
            odd += roots * samples[pair + np.uint64(1)]
        store_planar(work, (0, p, 0), even * load_planar(fft.twiddles, (p, 0)))
        store_planar(work, (0, p + 1, 0), odd * load_planar(fft.twiddles, (p + 1, 0)))
    for stage, radix in enumerate(fft.radices):
        step = columns // radix
        for output in range(columns):
            added = complex_of(0, 0)
            for j in range(radix):
                factor, source = fft.factors[stage, output, j], fft.sources[stage, output] + j * step
                added += load_planar(work, (stage % 2, source, 0)) * complex_of(factor.real, factor.imag)
            store_planar(work, (1 - stage % 2, output, 0), added)
    done = len(fft.radices) % 2
    for q in range(columns // 2):
        store(spectrum, rows * q, load_planar(work, (done, q, 0)))
        mirrored = conj(reverse(load_planar(work, (done, columns - 1 - q, 0))))
        store(spectrum, rows * (q + 1) + 1 - LANES, mirrored)


@kernel
def _to_hartley(spectrum: Spectrum, out: Floats) -> None:
    # H[k] = Re X[k] − Im X[k]        H[N − k] = Re X[k] + Im X[k]
    half = len(out) // 2
    for run in range(1, half, LANES):
        first = min(run, half - LANES)
        bins = load(spectrum, first)
        store(out, first, real(bins) - imag(bins))
        store(out, len(out) - first + 1 - LANES, reverse(real(bins) + imag(bins)))
    out[0], out[half] = spectrum[0].real, spectrum[half].real


@kernel
def inverse(fft: Fft, spectrum: Spectrum, samples: Floats) -> None:
    """The Hartley transform is its own inverse, so the forward transform's code serves here too."""
    _to_hartley(spectrum, samples)
    forward(fft, samples, fft.spectrum)
    _to_hartley(fft.spectrum, samples)
