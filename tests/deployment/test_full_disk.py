"""A replica on a disk that really is full: a small tmpfs in a private mount namespace."""

import os
import shlex
import subprocess

import pytest

from tests.conftest import need
from tests.rig import RYU_BFT, free_ports, ryu_bft

pytestmark = pytest.mark.slow

FILLERS = {
    "blocks": "cat /dev/zero >$disk/filler || true",
    "inodes": "for n in $(seq 64); do touch $disk/filler$n || break; done",
}


@pytest.mark.parametrize("lacking", FILLERS)
@pytest.mark.parametrize("store", ["kept", "lost"])
def test_a_full_disk_is_named_and_the_store_works_once_there_is_room(tmp_path, lacking, store):
    need(os.geteuid() == 0, "root")
    hosts = [f"--host=127.0.0.1:{port}" for port in free_ports(4)]
    ryu_bft("init", tmp_path, "--topology=ring:3", *hosts)
    load = "import sys, pathlib; from ryu_bft.deployment.store import Store; "
    load += "print(Store(pathlib.Path(sys.argv[1])).load('c1', 'f'))"
    script = f"""
        disk=c1/state
        cp $disk/replica.db .
        mount -t tmpfs -o size=1m,nr_inodes=32 none $disk
        [ {store} = lost ] || cp replica.db $disk
        ({FILLERS[lacking]}) 2>/dev/null
        timeout 60 {shlex.join(RYU_BFT)} replica c1 || echo "exit $?"
        rm $disk/filler*
        {RYU_BFT[0]} -c "{load}" $disk
    """
    command = ["unshare", "--mount", "--net", "sh", "-ec", script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "the disk is full, so free some space. Keep every file" in done.stderr
    assert "damaged" not in done.stderr
    assert "Traceback" not in done.stderr
    records = "[]" if store == "kept" else "[Abstention("
    assert done.stdout.startswith(f"exit 1\n{records}"), done.stderr
