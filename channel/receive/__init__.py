"""Reception: from the antennas' signals, over the fronthaul, to each group's sum."""
