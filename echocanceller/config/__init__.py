"""Typed settings, YAML files and presets."""
