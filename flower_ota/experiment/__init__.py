"""Checking an experiment's jobs and running them, whatever the engine."""
