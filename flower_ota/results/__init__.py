"""Writing and reading a results folder: its checkpoints, its tables, and the summaries made from them.

A *job* is one scheme at one point of the sweep in one trial. A *row* is a job's result for one round and one
group, and becomes a line of metrics.csv. docs/results.md describes the files.
"""
