# A faulty replica can lie in its metrics, and one that is cut off thinks all its peers silent. So
# the rules about the cluster count distinct reporters, whatever each says and however many series
# it serves, and need f + 1 of them. Most replicas are correct, so the median of their f + 1 is true.
groups:
  - name: ryu-bft
    rules:
      - record: job:ryu_bft_witness:median
        expr: quantile by (job) (0.5, max by (job, instance) (ryu_bft_witness > 0))

      - alert: NetworkDown
        expr: >-
          count by (job) (
            group by (job, instance) (ryu_bft_health >= 2 or ryu_bft_problem{kind="copy_stopped"})
          ) >= job:ryu_bft_witness:median
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: No new traffic is served
          description: "`ryu-bft status` gives the cause and the remedy."

      # No replica is left to say so.
      - alert: NetworkDown
        expr: >-
          count by (job) (up{job="ryu-bft", process="replica"} == 0)
          > count by (job) (up{job="ryu-bft", process="replica"}) / 2
        for: 15s
        labels: {severity: critical, cause: unanswered}
        annotations:
          summary: Most replicas do not answer
          description: "`ryu-bft status` names them."

      - alert: TrafficFails
        expr: >-
          count by (job, part, name) (
            group by (job, part, name, instance) (ryu_bft_problem{severity="loss"})
          ) >= on (job) group_left job:ryu_bft_witness:median
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "Users suffer from the {{ $labels.part }} {{ $labels.name }}"
          description: "`ryu-bft status` says how, and gives the remedy."

      # The kinds that are left out have alerts of their own.
      - alert: NetworkAtRisk
        expr: >-
          count by (job, part, name) (
            group by (job, part, name, instance) (
              ryu_bft_problem{severity="risk", kind!~"replica_(convicted|slow)|copy_.*|app_unkept"}
            )
          ) >= on (job) group_left job:ryu_bft_witness:median
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "See to the {{ $labels.part }} {{ $labels.name }}"
          description: "`ryu-bft status` says why, and gives the remedy."

      - alert: FaultBudgetSpent
        expr: >-
          count by (job) (group by (job, instance) (ryu_bft_fault_budget <= 0))
          >= job:ryu_bft_witness:median
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: One more faulty replica may stop the control plane
          description: "`ryu-bft status` names the replicas to bring back."

      - alert: ReplicaConvicted
        expr: >-
          count by (job, replica) (group by (job, replica, instance) (ryu_bft_replica_convicted > 0))
          >= on (job) group_left job:ryu_bft_witness:median
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.replica }} is proven to have lied"
          description: "See `ryu-bft evidence`. Rebuild its machine, then `ryu-bft member rekey`."

      - alert: ReplicaSlow
        expr: >-
          count by (job, replica) (group by (job, replica, instance) (ryu_bft_replica_slow > 0))
          >= on (job) group_left job:ryu_bft_witness:median
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.replica }} keeps the other replicas waiting"
          description: They no longer wait for it. Check its load and links; it may also be hacked.

      - alert: AppCopyStopped
        expr: group by (job, instance) (ryu_bft_app_running == 0 or ryu_bft_problem{part="copy"})
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not run the hosted app"
          description: Restart no other replica. `ryu-bft status` gives the reason.

      - alert: AppMemoryAtRisk
        expr: >-
          count by (job) (
            group by (job, instance) (ryu_bft_app_unkept > 0 or ryu_bft_app_can_rebuild == 0)
          ) >= job:ryu_bft_witness:median
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Restarts may cost the hosted app its memory
          description: "`ryu-bft status` names what no snapshot can keep, and the remedy."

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
