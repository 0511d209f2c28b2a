"""Reading arrays, channels and design problems."""
