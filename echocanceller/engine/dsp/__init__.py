"""Framing, the filter bank, bands, decibels and interpolation."""
