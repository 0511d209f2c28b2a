"""The OFDM grid (`radio.ofdm`), on which the channel changes from one resource element to the next.

A resource element is one subcarrier during one OFDM symbol. On the element at the frequency f and the time t,
device k reaches site l through

    H_kl(f, t) = a_k · exp(−j2πf·(τ_k + τ_kl)) · exp(j2πε_k·t) · Σ_i √p_i · g_kli(t) · exp(−j2πf·τ_i).

The sum is the multipath channel, whose paths i have the powers p_i, the delays τ_i and the fading g_kli.
τ_kl is the flight time. τ_k and ε_k are the device's errors of timing and frequency, and a_k is the gain
that is left after some of its signal has leaked onto other resource elements.

`ofdm.py` has the settings, and `grid.py` what follows from them for a trial. `paths.py` draws the multipath
channel, `offsets.py` the devices' errors, and `blocks.py` puts both together for the links.
"""
