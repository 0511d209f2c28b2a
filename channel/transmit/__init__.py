"""Transmission: the signals x = b·s, and what the combiners make of them after the channel and the noise."""
