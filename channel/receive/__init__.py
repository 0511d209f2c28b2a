"""The stage `receive`: from the antennas' signals to each group's sum."""
