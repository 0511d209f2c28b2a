"""A SuperLink and SuperNodes as separate processes or containers."""
