import subprocess
import sys


def test_importing_leaves_the_process_as_it_was():
    program = """
import gc, io, sys
import jax
before = dict(jax.config.values)
from jaxrisk import *
assert io is sys.modules["io"] and Heston and calibrate
assert gc.isenabled() and gc.get_freeze_count() == 0
assert all(jax.config.values[k] == v for k, v in before.items())
assert not {"pandas", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)
