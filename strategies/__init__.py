"""The strategies: from the devices' models to uploads, and from the uplink's sums back to each group's model.

Start with `OtAStrategy.aggregate_fit` in strategy.py.
"""

import pkgutil

# An editable install puts the top of the checkout on the path. This folder must not hide a user's own.
if __name__ == "strategies":
    __path__ = pkgutil.extend_path([], __name__)
