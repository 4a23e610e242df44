"""Where one signal lies in another, and how surely. Plain functions of arrays, with no policy."""
