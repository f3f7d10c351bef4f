"""How much of a large network a search reads. test_paths.py checks that it finds the best."""

from ryu_bft.common.topology.load import load_topology
from ryu_bft.routing.paths.fabric import Fabric
from ryu_bft.routing.paths.finder import PathFinder


def test_of_many_equal_paths_only_one_is_priced():
    priced = []

    def price(switch, link):
        priced.append(switch)
        return link.cost

    onward = PathFinder(Fabric(load_topology("fat-tree:12")).exits).search("s1", "s72", price)
    assert "s1" in onward
    assert len(priced) == 4
