"""Channel sounding: the pilots, and what the receiver learns of the channels from them."""
