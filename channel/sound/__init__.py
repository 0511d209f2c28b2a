"""The stage `sound`: pilots, and what the receiver learns of the channels from them."""
