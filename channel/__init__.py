"""The radio of arXiv:2501.17874: arrays in, arrays out. It needs only NumPy and SciPy."""

import pkgutil

if __name__ == "channel":  # an editable install shows the checkout's top, which must not hide a user's folder
    __path__ = pkgutil.extend_path([], __name__)
