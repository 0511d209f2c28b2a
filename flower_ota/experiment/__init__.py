"""Running an experiment's jobs, in this process, on local workers or on a Ray cluster."""
