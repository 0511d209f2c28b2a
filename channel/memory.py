"""The job's memory: all that the server keeps from one round to the next, and that a checkpoint stores."""

from flower_ota.channel.arrays import Memory

# Each owner, such as the privacy account or a user's scheduler, has its own arrays in it, under its name.
JobMemory = dict[str, Memory]
