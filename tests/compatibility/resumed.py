"""A deployment that release 1 has made and run, taken up by this build's emulation."""

from pathlib import Path

from tests.rig import Emulated

_KEEP_BUNDLES = """
import sys
if "emulate" in sys.orig_argv:
    from ryu_bft.lab.emulation import control_plane
    control_plane._clear_earlier_run = control_plane.write_bundles = lambda *_: None
"""


def resumed(directory, release_1, *arguments, before=lambda net: None):
    """Still at level 1. Release 1's own emulation could not lay a cable."""
    hook = Path(directory) / "site" / "sitecustomize.py"
    hook.parent.mkdir()
    hook.write_text(f"import sys; sys.path.insert(0, {str(release_1)!r})")
    env = {"PYTHONPATH": str(hook.parent), "PYTHONDONTWRITEBYTECODE": "1"}
    with Emulated(directory, *arguments, env=env) as net:
        assert "drain" not in net.cli("--help").stdout
        before(net)
    hook.write_text(_KEEP_BUNDLES)
    return Emulated(directory, *arguments, env=env)
