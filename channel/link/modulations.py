"""The digital forms of over-the-air computation, among which a scheme's `modulation` chooses.

A scheme with no `modulation` sends its entries as analogue amplitudes, as in arXiv:2501.17874.
"""

from flower_ota.channel.keys import Key, Piece, because

LEVELS = Key("levels", (4, 2**24), 16, "it is for the modulation qam")

MODULATIONS = {
    "qam": Piece(
        keys=(LEVELS,),
        ignores=because(
            "each QAM point carries one entry, in both of its parts", "packing", "symbols", "real_part"
        )
        | because("the devices report the range of their entries, so no ε would hold", "clip", "epsilon"),
    ),
    "fsk": Piece(
        ignores=because(
            "the receiver compares energies, and needs no pilots, channel estimates or design",
            *("solver", "combiner", "detector", "cluster_size", "csi", "symbols", "real_part", "packing"),
            *("unbiased", "gain_feedback", "pilots", "radio.pilots", "radio.pilots_per_group"),
            "radio.transmission",
        )
    ),
}
