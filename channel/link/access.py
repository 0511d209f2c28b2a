"""The multiple-access methods of a digital uplink, among which a scheme's `access` chooses.

With `mmse`, several devices send their bits at once, and MMSE combiners separate them. With `tdma`, they send
one after another. A scheme with no `access` uses the analogue superposition of arXiv:2501.17874.
"""

from flower_ota.channel.keys import Key, Piece, because

BITS = Key("bits", (1, 32), 4, "only a digital uplink, which has an access, sends bits")
AT_ONCE = Key("at_once", (1, 1e5), 3)

# The settings that have no effect where the devices are served in sets, one set after another.
OWN_PILOTS = because(
    "the devices that are served together have orthogonal pilots",
    "pilots",
    "radio.pilots",
    "radio.pilots_per_group",
)
_ANALOGUE_ONLY = because(
    "a digital uplink decodes each device's bits by themselves",
    *("solver", "combiner", "detector", "symbols", "real_part", "unbiased", "gain_feedback", "packing"),
    *("epsilon", "modulation"),
    "radio.transmission",
)

ACCESSES = {
    "mmse": Piece(keys=(BITS, AT_ONCE), ignores=_ANALOGUE_ONLY),
    "tdma": Piece(keys=(BITS,), ignores=_ANALOGUE_ONLY | OWN_PILOTS),
}
