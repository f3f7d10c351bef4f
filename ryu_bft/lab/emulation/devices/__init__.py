"""The kernel's and Open vSwitch's parts of an emulation: namespaces, cables and bridges."""
