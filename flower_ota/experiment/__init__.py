"""Checking an experiment's jobs and running them. Every engine uses this package.

These terms are used throughout:

- A *job* is one training run: one scheme, at one point of the sweep, in one trial.
- A *segment* is a few consecutive rounds of a job, which take about a second.
- A *worker* (worker.py) computes segments, and a *runner* (runners.py) decides in which process it does so.
- The *driver* (driver.py) hands the jobs to the runners, and stores the segments that come back.
- A *hook* is a user's own function for one step of the round, such as a scheduler or an encoding.

Before any training, preflight.py looks for everything that would make a job fail.
"""
