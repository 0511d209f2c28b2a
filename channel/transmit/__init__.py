"""The stage `transmit`: x = b·s, through the channel and into the noise."""
