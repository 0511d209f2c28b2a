"""The radio of arXiv:2501.17874: arrays in, arrays out. It needs only NumPy and SciPy."""
