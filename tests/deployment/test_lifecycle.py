import subprocess
import sys

# As in a checkpoint: large buffers come and go, while small ones that were made between them stay.
CHECKPOINTS = """
import os
from ryu_bft.deployment.observe.lifecycle import settle_heap
from ryu_bft.lab.bench.tools.figures import resident_mb

settle_heap()
before, kept = resident_mb(os.getpid()), []
for _ in range(3):
    copies = [b"s" * 16_000_000 for _ in range(4)]
    kept += [b"m" * 100_000 for _ in range(20)]
    del copies
print(resident_mb(os.getpid()) - before)
"""


def test_the_copies_of_a_checkpoint_go_back_to_the_system():
    grown_mb = subprocess.check_output([sys.executable, "-c", CHECKPOINTS], timeout=60)
    assert float(grown_mb) < 16
