"""Over-the-air aggregation for Flower: uploads, the shared uplink, the strategy and the client mod."""

import pkgutil

if (
    __name__ == "strategies"
):  # an editable install shows the checkout's top, which must not hide a user's folder
    __path__ = pkgutil.extend_path([], __name__)
