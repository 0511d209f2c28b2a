"""The results folder: its files, checkpoints and tables."""
