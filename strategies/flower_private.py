"""What the Flower engine for built-in tasks uses of Flower beyond its public API. It patches nothing.

Flower may change these names in a release. tests/strategies/test_flower_private.py then names what is gone.
What only users' own apps need is in apps/flower_internals.py and apps/patches.py.
"""

from flwr.common.constant import ErrorCode as ErrorCode
from flwr.supercore.exit import add_exit_handler as add_exit_handler
