"""The talk state and the meters."""
