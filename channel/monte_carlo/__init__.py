"""Many independent exchanges of standard normal vectors at once, for `AirComp.monte_carlo`.

`coverage.py` decides whether a scenario can be simulated in this way, and `draws.py` simulates it. It takes
the vectors from `vectors.py`, and b and v from `designs.py`. In the shapes, B is the number of draws.
"""
