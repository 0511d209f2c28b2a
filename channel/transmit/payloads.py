"""The choices for a scheme's `payload` and `symbols`, with the settings that go with each.

The payload is what a device sends: its local model, as in arXiv:2501.17874, Section III, the update that
training made to the model, or the signs of that update. `symbols` is what the design assumes about the
symbols of different devices: that they are independent, as in the paper, or that they are correlated.
"""

from flower_ota.channel.keys import Key, Piece

STEP_SIZE = Key("step_size", (1e-30, 1e30), 0.01, "it is for the payload sign")
SKETCH_SIZE = Key("sketch_size", (2, 1e6), 256, "symbols is independent")

PAYLOADS = {
    "model": Piece(ignores={"keep": "a part of a model cannot stand for the whole, so send updates"}),
    "update": Piece(),
    "sign": Piece(keys=(STEP_SIZE,)),
}

# Designs for the real part alone, and designs for correlated symbols, cannot send two entries in a symbol.
REAL_PART = Piece(ignores={"packing": "the design is for real symbols"})
SYMBOLS = {"independent": Piece(), "correlated": Piece(keys=(SKETCH_SIZE,), ignores=REAL_PART.ignores)}
