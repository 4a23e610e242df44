"""Ring buffers, device clocks and resampling between clocks."""
