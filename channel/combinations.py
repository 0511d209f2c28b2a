"""The combinations of a scheme's keys that cannot work together, each refused with its reason."""

import math
from typing import TYPE_CHECKING

from flower_ota.channel.checks import InputError
from flower_ota.channel.design.pieces import OPTIMISERS

if TYPE_CHECKING:
    from flower_ota.channel.scheme import Scheme


def check_combination(scheme: "Scheme") -> None:
    """Refuse a scheme whose pieces do not fit together."""
    _check_combiner(scheme)
    _check_control_traffic(scheme)
    _check_modulation(scheme)
    if scheme.aggregator is not None:
        _check_aggregator(scheme)
    if not scheme.normalise:
        _check_raw_symbols(scheme)


def _check_combiner(scheme: "Scheme") -> None:
    """Refuse a solver or a receiver with the wrong combiner."""
    if scheme.solver in OPTIMISERS and scheme.combiner != "mmse":
        raise InputError(
            f"solver: {scheme.solver} optimises for the mmse combiner, not for {scheme.combiner}. "
            "Use full-power, channel-inversion or your own function."
        )
    is_level1 = scheme.has_radio and not scheme.level.is_central
    if is_level1 and scheme.combiner not in ("mmse", "lsfd"):
        raise InputError(f"combiner: Level 1 has mmse and lsfd, not {scheme.combiner}. Use level2 or level3.")
    if scheme.combiner == "lsfd" and not is_level1:
        raise InputError("combiner: lsfd weighs Level 1's local estimates. Set receiver to level1.")


def _check_control_traffic(scheme: "Scheme") -> None:
    """Refuse a scheme that needs knowledge which its side channel or its pilots do not give it."""
    if scheme.csi == "reciprocity" and scheme.solver != "truncated-inversion":
        raise InputError(
            "csi: with reciprocity the receiver knows no channel, and only truncated inversion works "
            "that way. Use the preset truncated-inversion or one-bit, or leave csi at estimated."
        )
    if scheme.side_channel == "digital" and not scheme.level.is_central:
        raise InputError(
            "side_channel: Level 1 cannot decode digital reports, since its CPU knows no channel. "
            "Leave it at free, or use another receiver."
        )
    if scheme.side_channel == "none" and scheme.access:
        raise InputError(
            "side_channel: a digital uplink has no use for none, since each device's packet can carry "
            "its reports. Set it to digital."
        )
    if scheme.side_channel == "none" and scheme.payload == "model":
        raise InputError(
            "side_channel: with none, what is sent is shrunk until the scale has been found, and that "
            "would wipe a whole model out. Set payload to update."
        )
    if scheme.side_channel == "none" and scheme.symbols == "correlated":
        raise InputError(
            "side_channel: with none, the devices cannot send the sketches that correlated symbols "
            "need. Set it to digital, or set symbols to independent."
        )


def _check_modulation(scheme: "Scheme") -> None:
    """Refuse what a digital form of over-the-air computation cannot carry."""
    if scheme.modulation == "qam" and math.isqrt(scheme.levels) ** 2 != scheme.levels:
        raise InputError(
            f"levels: {scheme.levels} points do not fill a square. Give 4, 16, 64, 256 or so on."
        )
    if scheme.modulation == "qam" and not scheme.has_reports:
        raise InputError(
            "side_channel: with none, the server cannot learn the range on which qam rounds the entries. "
            "Set it to digital."
        )
    if scheme.modulation == "fsk" and scheme.payload != "sign":
        raise InputError("modulation: fsk carries only a vote on each entry's sign. Set payload to sign.")
    if scheme.modulation == "fsk" and scheme.level.combines_at_aps:
        raise InputError(
            "receiver: fsk adds up the energies of all antennas, and has no combiner for the APs to apply. "
            "Use level3 or cellular."
        )


def _check_aggregator(scheme: "Scheme") -> None:
    if scheme.payload != "update":
        raise InputError("aggregator: it makes the group's step of the updates. Set payload to update.")
    if scheme.error_feedback and scheme.access:
        raise InputError(
            "error_feedback: a digital uplink rounds what the aggregator yields, and a device cannot add "
            "that error to its next update. Leave one of them out."
        )
    if scheme.passes_detections_on:
        raise InputError(
            "aggregator: with normalise false, the detector's output goes straight to the encoding, and the "
            "aggregator would get no average. Leave one of the three hooks out."
        )


def _check_raw_symbols(scheme: "Scheme") -> None:
    """Refuse what would change the symbols of `normalise: false`, or needs their sizes."""
    conflicts = {
        "access": (scheme.access, "a digital uplink sends bits"),
        "modulation": (scheme.modulation, "it makes symbols of its own"),
        "payload": (scheme.payload == "sign", "votes are sent as they are anyway"),
        "packing": (scheme.packing == "complex", "an encoding can give complex symbols by itself"),
        "symbols": (scheme.symbols == "correlated", "the design would rescale the symbols"),
        "clip": (scheme.clip is not None, "its ε rests on symbols of a fixed scale"),
        "side_channel": (not scheme.has_reports, "the devices would rescale their symbols"),
        "subgroups": (scheme.subgroups > 1, "a median needs real averages"),
        "keep": (scheme.passes_detections_on and scheme.keep < 1, "it could not undo a detector's output"),
        "rotate": (scheme.passes_detections_on and scheme.rotate, "it could not undo a detector's output"),
    }
    for key, (is_set, reason) in conflicts.items():
        if is_set:
            raise InputError(
                f"normalise: false does not go with {key}: {getattr(scheme, key)}, since {reason}. Leave one "
                "of them out."
            )
