"""What a device's symbols stand for, and what a design takes them to be."""

from flower_ota.channel.keys import Key, Piece

STEP_SIZE = Key("step_size", (1e-30, 1e30), 0.01, "it is for the payload sign")
SKETCH_SIZE = Key("sketch_size", (2, 1e6), 256, "symbols is independent")

PAYLOADS = {
    "model": Piece(ignores={"keep": "a part of a model cannot stand for the whole, so send updates"}),
    "update": Piece(),
    "sign": Piece(keys=(STEP_SIZE,)),
}

REAL_PART = Piece(ignores={"packing": "the design is for real symbols"})
SYMBOLS = {"independent": Piece(), "correlated": Piece(keys=(SKETCH_SIZE,), ignores=REAL_PART.ignores)}
