"""Where jobs run: in this process, on local workers, on a Ray cluster, or under Flower."""
