"""What importing the package does to a script's process."""

import subprocess
import sys

from tests.helpers import ROOT


def run(script):
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


def test_no_public_name_moves_the_global_random_generators():
    run("""
import random
import numpy as np

random.seed(1)
np.random.seed(1)
import flower_ota

for name in flower_ota.__all__:
    getattr(flower_ota, name)
    assert random.getstate() == random.Random(1).getstate(), name
assert np.random.random() == np.random.RandomState(1).random()
""")


def test_the_memory_check_imports_neither_flower_nor_pytorch_nor_the_readers():
    run("""
import sys
import flower_ota.experiment.resources

assert not {"flwr", "torch", "flower_ota.files"} & set(sys.modules)
""")
