"""General signal processing: framing, the filter bank, buffers, resampling and correlation."""
