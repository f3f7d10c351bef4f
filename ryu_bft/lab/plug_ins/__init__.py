"""Researchers' own protocols, faults and assignment policies. `ryu_bft.plug_ins` exports them."""
