"""An emulation whose bundles release 1 writes, and whose members run release 1 until `upgrade`.

Only the emulator is this build's, since that of release 1 cannot add a switch or a replica.
"""

from pathlib import Path

import ryu_bft

THIS_BUILD = Path(ryu_bft.__file__).parents[1]

_HOOK = """
import os, sys
words = set(sys.orig_argv)
is_member = words & {{"ryu_bft.replica.manager", "guard", "reassigner", "founder"}}
is_old = is_member and not os.path.exists({upgraded!r})
sys.path.insert(0, {old!r} if is_old else {new!r})
if "emulate" in words:
    import subprocess, msgspec
    from ryu_bft.lab.emulation import plan

    def by_release_1(directory, config, topology, members):
        config = msgspec.structs.replace(config, version=1)
        order = msgspec.json.encode((str(directory), config, topology, members))
        subprocess.run([sys.executable, {founder!r}, "founder"], input=order, check=True)

    plan.create_deployment = by_release_1
"""

_FOUNDER = """
import sys
from pathlib import Path
import msgspec
from ryu_bft.deployment.config import ClusterConfig
from ryu_bft.deployment.create import Founding, create_deployment
from ryu_bft.topology.model import Topology

kind = tuple[str, ClusterConfig, Topology, list[Founding]]
directory, *rest = msgspec.json.decode(sys.stdin.buffer.read(), type=kind)
create_deployment(Path(directory), *rest)
"""


class FoundedByRelease1:
    def __init__(self, directory, release_1):
        site = directory / "site"
        site.mkdir()
        self._upgraded = site / "upgraded"
        (site / "founder.py").write_text(_FOUNDER)
        paths = {"old": release_1, "new": THIS_BUILD, "upgraded": self._upgraded}
        paths["founder"] = site / "founder.py"
        (site / "sitecustomize.py").write_text(
            _HOOK.format(**{k: str(v) for k, v in paths.items()})
        )
        self.env = {"PYTHONPATH": str(site)}

    def upgrade(self):
        """For each member's next start."""
        self._upgraded.touch()
