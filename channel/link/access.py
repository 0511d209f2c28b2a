"""The ways in which devices share the air: as a superposition, or with bits of their own."""

from flower_ota.channel.keys import Key, Piece, because

BITS = Key("bits", (1, 32), 4, "only a digital uplink, which has an access, sends bits")
AT_ONCE = Key("at_once", (1, 1e5), 3)

OWN_PILOTS = because(
    "the devices that are served together have orthogonal pilots",
    "pilots",
    "radio.pilots",
    "radio.pilots_per_group",
)
_ANALOGUE = because(
    "a digital uplink decodes each device's bits by themselves",
    *("solver", "combiner", "detector", "symbols", "real_part", "unbiased", "gain_feedback", "packing"),
    "epsilon",
    "radio.transmission",
)

ACCESSES = {
    "mmse": Piece(keys=(BITS, AT_ONCE), ignores=_ANALOGUE),
    "tdma": Piece(keys=(BITS,), ignores=_ANALOGUE | OWN_PILOTS),
}
