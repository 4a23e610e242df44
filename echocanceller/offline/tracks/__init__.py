"""One recorded signal: where it is kept, how its channels are mixed, and how it is streamed."""
