# A faulty replica can lie in its metrics, and one that is cut off thinks all its peers silent. So
# the rules about the cluster go by two replicas, which is f + 1 for f = 1. Raise it with f.
groups:
  - name: ryu-bft
    rules:
      - alert: FaultBudgetSpent
        expr: count by (job) (ryu_bft_fault_budget <= 0) >= 2
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: One more faulty replica may stop the control plane
          description: "`ryu-bft status` names the replicas to bring back."

      - alert: ReplicaConvicted
        expr: sum by (job, replica) (ryu_bft_replica_convicted) >= 2
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.replica }} is proven to have lied"
          description: "See `ryu-bft evidence`. Rebuild its machine, then `ryu-bft member rekey`."

      - alert: SwitchDrifted
        expr: increase(ryu_bft_switch_drift_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.switch }} held rules that were not agreed"
          description: Its guard has repaired it. Find what else writes to the bridge.

      - alert: SwitchRefuses
        expr: ryu_bft_switch_refused > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.switch }} refuses agreed rules or meters"
          description: Its guard's log gives the switch's reason.

      - alert: ProcessNotReady
        expr: ryu_bft_ready == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is running, but not ready"
          description: Its /readyz gives the reason.

      - alert: ProcessDown
        expr: up{job="ryu-bft"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: See its log.
