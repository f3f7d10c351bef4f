"""For `mn --custom mininet_custom.py --controller ryu-bft,my_app.py`."""

from ryu_bft import RyuBft

controllers = {"ryu-bft": RyuBft}
