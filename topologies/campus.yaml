# Two buildings, each wired to both cores, which share a pair of parallel links.
name: campus

defaults:
  capacity: 100M
  delay: 0.2ms

switches:
  core1: Data centre
  core2: Backup data centre
  library: Library
  lab: Physics lab

links:
  - {a: core1, b: core2, capacity: 1G}
  - {a: core1, b: core2, capacity: 1G}
  - [library, core1]
  - [library, core2]
  - [lab, core1]
  - {a: lab, b: core2, capacity: 10 Mbit/s, delay: 2ms}

hosts:
  h1: library
  h2: library
  h3: lab
  web: {switch: core1, ip: 10.0.1.80}
