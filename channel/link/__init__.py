"""The links, which take a round through the stages from `sound` to `receive`."""
