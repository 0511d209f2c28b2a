"""Experiment configs: their keys, how files are read, and how they expand into jobs."""
