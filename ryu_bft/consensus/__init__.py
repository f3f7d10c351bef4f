"""Agreement among the replicas. Messages and the time go in; records and messages come out.

Nothing here touches a socket, clock or disk. To read it: `quorums`, `claims`, `voting`, then any
of `mpbft`, `sbft` and `obft`; then `reports`, `closing` and `payload_store`; then `outcomes` and
`segments`. `epoch` and `core` tie them together, and `context` hands each part what it needs.
For changes of the replicas: `committee`, `membership`, `charter_voter` and `charter_history`.
"""
