"""Finding devices, and checking a route between them."""
