"""Scores weights in the product itself, on calls that training never meets."""
