"""The channel models: positions, large-scale fading and small-scale fading.

A channel model is a function from a trial's `Scene` to its `Fading`. Both are defined in fading.py, and the
model of arXiv:2501.17874 is in rayleigh.py.
"""
