"""Reading an experiment's config, checking it, and expanding it into jobs.

A config is a YAML file, or a mapping, that describes one experiment. These terms are used throughout:

- A group is a set of devices that train one model together.
- A scheme is one way to aggregate the devices' uploads, such as the paper's Level 3. A preset is a scheme
  that comes with the package.
- An override is a change to one key from outside the file, such as `radio.noise_dbm=-90` on the command line.
- A sweep lists several values for some keys, and each combination of those values is a sweep point.
- A case is a named set of changes to the config. Cases are swept like the values of a key.
- A trial is one independent repetition, with its own positions, data partition and initial models.
- A job is the training of all groups under one scheme, at one sweep point, in one trial.
- A placeholder is a value such as `${rounds}`, which is filled in from other keys.

Start at `loader.load_config`, which returns a `schema.Experiment`. `jobs.plan_jobs` turns that into jobs.
"""
