"""The topologies of ryu-bft, for plain Mininet.

sudo mn --custom topologies/custom.py --topo internet2
sudo mn --custom topologies/custom.py --topo fat-tree,4
sudo mn --custom topologies/custom.py --topo file,topologies/campus.yaml
"""


# mn copies every top-level name into its own globals, so all but `topos` stays in here.
def _ryu_bft_topo(spec):
    import sys
    from pathlib import Path

    # The system's mn knows nothing of the checkout and its .venv, and sets no __file__.
    checkout = Path(_ryu_bft_topo.__code__.co_filename).resolve().parents[1]
    python = f"python{sys.version_info.major}.{sys.version_info.minor}"
    sys.path += [str(checkout), str(checkout / ".venv" / "lib" / python / "site-packages")]
    try:
        from ryu_bft.common.errors import InputError
        from ryu_bft.common.topology.formats.to_mininet import to_mininet
        from ryu_bft.common.topology.load import load_topology
    except ImportError as error:
        sys.exit(f"error: {error}; run scripts/setup, then use .venv/bin/mn")
    try:
        return to_mininet(load_topology(spec))
    except InputError as error:
        sys.exit(f"error: {error}")


topos = {
    "fat-tree": lambda k=4: _ryu_bft_topo(f"fat-tree:{k}"),
    "internet2": lambda: _ryu_bft_topo("internet2"),
    "linear": lambda n=2: _ryu_bft_topo(f"linear:{n}"),
    "ring": lambda n=3: _ryu_bft_topo(f"ring:{n}"),
    "file": lambda path: _ryu_bft_topo(str(path)),
}
