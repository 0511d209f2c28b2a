"""Importing and calling the code that a config names, and recording which version of it has run.

A user's code can be a task, a Flower app, a channel model, an impairment, an attack, or a hook. A hook is a
function or class that replaces one step of a scheme, such as its solver or its scheduler. This package makes
three promises about such code, which docs/own-code.md describes for users:

- Each group has its own modules, so that two groups can each have a `model.py` (`modules.py`).
- All jobs run the code as it was when the run began, even if the files are edited (`sources.py`).
- A run is not resumed with code that has changed since its checkpoint (`record.py`).

Start at `loading.py`.
"""
