"""The links. Each is a function that takes an exchange through the channel, and returns its reception."""
