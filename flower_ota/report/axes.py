"""Chooses the label of an axis or a table's column, and whether an axis is logarithmic."""

import numpy as np
import pandas as pd

from flower_ota.channel.notes import OWN_PREFIX
from flower_ota.results.accuracy import ACCURACIES

# These columns hold fractions, and are shown in percent.
PERCENTAGES = (*ACCURACIES, "accuracy_gap")
# The labels that cannot be made from a name alone, by a column's name or the last part of a config key.
_WORDS = {
    "max_power_dbm": "Maximum data power (dBm)",
    "noise_dbm": "Noise power (dBm)",
    "snr_db": "SNR (dB)",
    "received_snr_db": "Received SNR (dB)",
    "csi_error": "Normalised channel estimation error",
    "speed_kmh": "Device speed (km/h)",
    "delay_spread_ns": "RMS delay spread (ns)",
    "downlink_snr_db": "Downlink SNR (dB)",
    "jammer_dbm": "Jammer's power (dBm)",
    "phase_error_deg": "Phase error, standard deviation (°)",
    "timing_error_ns": "Timing error, standard deviation (ns)",
    "frequency_error_hz": "Frequency error, standard deviation (Hz)",
    "fronthaul_bits": "Fronthaul bits for each real number",
    "block_symbols": "Symbols in a coherence block",
    "partition": "Data partition",
    "aps": "Access points",
    "ap_antennas": "Antennas at each access point",
    "bs_antennas": "Antennas at each base station",
    "keep": "Share of the update that is sent",
    "mse_predicted": "Predicted MSE",
    "mse_measured": "Measured MSE",
    "channel_uses": "Channel uses (symbols)",
    "side_channel_scalars": "Side channel (real numbers)",
    "downlink_scalars": "Downlink (real numbers)",
    "fronthaul_scalars": "Fronthaul (complex scalars)",
    "side_channel_uses": "Side channel (symbols)",
    "feedback_scalars": "Feedback (real numbers)",
    "air_seconds": "Air time (s)",
    "energy_joules": "Radiated energy (J)",
    "round_seconds": "Duration of a round (s)",
    "compute_seconds": "Wait for the devices (s)",
    "downlink_seconds": "Downlink time (s)",
    "elapsed_seconds": "Elapsed time (s)",
    "compute_joules": "Computing energy (J)",
    "total_joules": "Total energy (J)",
    "staleness": "Staleness (rounds)",
    "seconds_per_sample": "Computing time for a sample (s)",
    "watts": "Computing power (W)",
    "downlink_mbps": "Downlink rate (Mbit/s)",
    "epsilon": "Privacy loss ε",
    "power_mw": "Transmit power (mW)",
}
_UNITS = {
    "dbm": "dBm", "db": "dB", "hz": "Hz", "mhz": "MHz", "ghz": "GHz", "ns": "ns", "ms": "ms",
    "seconds": "s", "m": "m", "kmh": "km/h", "deg": "°", "joules": "J", "mw": "mW",
}  # fmt: skip


def score_label(column: str) -> str:
    """Return the name and the unit of a test or training metric."""
    if column == "accuracy_gap":
        return "Below error-free (points)"
    kind, _, name = column.replace("test_clients_", "clients' test_").partition("_")
    return f"{kind.capitalize()} {name}" + " (%)" * (column in PERCENTAGES)


def axis_label(key: str) -> str:
    """Return a swept key or a column in words, with its unit."""
    name = key.rpartition(".")[2]
    if name in _WORDS:
        return _WORDS[name]
    if name == key and key.startswith(("test_", "train_")):
        return score_label(key)
    if name == key:
        name = name.removeprefix(OWN_PREFIX)
    *words, last = name.split("_")
    text = f"{' '.join(words)} ({_UNITS[last]})" if words and last in _UNITS else " ".join([*words, last])
    return text[:1].upper() + text[1:]


def is_geometric(values: pd.Series) -> bool:
    """Tell whether swept values are spread more evenly on a logarithmic axis than on a linear one."""
    if not pd.api.types.is_numeric_dtype(values) or pd.api.types.is_bool_dtype(values):
        return False
    places = np.unique(values.dropna().to_numpy(float))
    if len(places) < 3 or places[0] <= 0 or places[-1] < 4 * places[0]:
        return False
    linear, logarithmic = np.diff(places), np.diff(np.log(places))
    return bool(logarithmic.std() / logarithmic.mean() < linear.std() / linear.mean())


def spans_decades(values: pd.Series) -> bool:
    """Tell whether measured values differ by so large a factor that they need a logarithmic axis."""
    positive = values[values > 0]
    return not (values < 0).any() and len(positive) > 0 and bool(positive.max() > 30 * positive.min())
