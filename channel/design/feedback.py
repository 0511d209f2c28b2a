"""The feedback of a design: what the receiver must tell the devices before they know how to send."""

from typing import NamedTuple


class Feedback(NamedTuple):
    """The real numbers that a solver sends back in one exchange.

    What follows from the large-scale fading alone changes slowly, and is not counted.

    Attributes:
        per_block: For each device, in each coherence block in which it has data.
        per_device: For each device, once.
        per_group: For all of a group's devices together, once.
    """

    per_block: int = 0
    per_device: int = 0
    per_group: int = 0


# A coefficient b that depends on the fading has a real and an imaginary part.
COMPLEX_COEFFICIENTS = Feedback(per_block=2)
