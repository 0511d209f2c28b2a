"""Importing users' code, and recording it."""
