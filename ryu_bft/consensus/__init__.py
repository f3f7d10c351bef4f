"""Agreement among the replicas. Messages and the time go in; records and messages come out.

Nothing here touches a socket, clock or disk. The folders follow the chapters of docs/protocols.md.
To read it: `quorums` and `claims`, then `protocols`, `closing` and `execution`. `epoch` and `core`
tie them together, and `context` hands each part what it needs.
"""
