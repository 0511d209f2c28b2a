"""What the groups learn: the data sets, the models, and the devices' local training.

A task is a model together with its data. A learner trains and evaluates one group's task in a job. `task.py`
defines both. `mlp.py` trains the paper's network in NumPy, and `torch_learner.py` trains any PyTorch model.
"""
