"""An OFDM modem in the time domain, with a real IFFT, a cyclic prefix and delays of whole samples."""

import numpy as np

SIZE = 256
PREFIX = 18


def modulate(grid):
    """Return the samples of a grid (symbols, subcarriers), with the lowest frequency first."""
    samples = np.fft.ifft(np.fft.ifftshift(grid, axes=1), norm="ortho")
    return np.hstack([samples[:, -PREFIX:], samples]).ravel()


def delayed(samples, delay):
    padded = np.pad(samples, abs(delay))
    return padded[abs(delay) - delay :][: len(samples)]


def propagate(samples, delays=(0,), gains=(1,), offset=0.0):
    """Pass the samples through some paths, and shift them by `offset` subcarriers."""
    arriving = sum(gain * delayed(samples, delay) for delay, gain in zip(delays, gains, strict=True))
    return arriving * np.exp(2j * np.pi * offset * np.arange(len(samples)) / SIZE)


def demodulate(samples):
    """Open the window half a prefix early, and undo the known shift that this causes."""
    window = samples.reshape(-1, SIZE + PREFIX)[:, PREFIX // 2 :][:, :SIZE]
    return np.fft.fftshift(np.fft.fft(np.roll(window, -PREFIX // 2, axis=1), norm="ortho"), axes=1)
