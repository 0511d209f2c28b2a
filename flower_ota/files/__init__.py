"""Reading channels and design problems from users' NumPy, MATLAB, HDF5, netCDF and CSV files.

`arrays.py` finds the arrays of a file in any of these formats. `channels.py` turns one of them into a channel
model for a run, and `designs.py` serves the command `flower-ota design`.
"""
