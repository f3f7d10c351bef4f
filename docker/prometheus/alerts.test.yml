# promtool test rules alerts.test.yml
rule_files: [alerts.yml]

tests:
  - name: one replica's word raises no alarm about the cluster
    interval: 1m
    input_series:
      - {series: 'ryu_bft_witness{instance="c1"}', values: 1x5}
      - {series: 'ryu_bft_witness{instance="c2"}', values: 2x5}
      - {series: 'ryu_bft_witness{instance="c3"}', values: 2x5}
      - {series: 'ryu_bft_witness{instance="c4"}', values: 2x5}
      - {series: 'ryu_bft_fault_budget{instance="c1"}', values: -2x5}
      - {series: 'ryu_bft_fault_budget{instance="c1",copy="2"}', values: -2x5}
      - {series: 'ryu_bft_replica_convicted{instance="c1",replica="c3",copy="2"}', values: 9x5}
      - {series: 'ryu_bft_replica_slow{instance="c1",replica="c3"}', values: 9x5}
      - {series: 'ryu_bft_fault_budget{instance="c2"}', values: 1x5}
      - {series: 'ryu_bft_replica_convicted{instance="c1",replica="c3"}', values: 1x5}
      - {series: 'ryu_bft_replica_convicted{instance="c2",replica="c3"}', values: 0x5}
      - {series: 'ryu_bft_app_unkept{instance="c1"}', values: 1x5}
      - {series: 'ryu_bft_app_can_rebuild{instance="c1"}', values: 0x5}
      - {series: 'ryu_bft_switch_drift_total{switch="s1"}', values: 4x5}
      - {series: 'ryu_bft_ready{instance="c1"}', values: 1x5}
      - {series: 'ryu_bft_health{instance="c1"}', values: 2x5}
      - {series: 'ryu_bft_health{instance="c2"}', values: 0x5}
      - {series: 'ryu_bft_problem{instance="c1",part="guard",name="s1",kind="guard_dead",severity="loss"}', values: 1x5}
      - {series: 'ryu_bft_problem{instance="c1",part="guard",name="s1",kind="guard_frozen",severity="loss"}', values: 1x5}
      - {series: 'ryu_bft_problem{instance="c1",part="drain",name="s2",kind="drain_failed",severity="risk"}', values: 1x5}
      - {series: 'up{job="ryu-bft",instance="c1"}', values: 1x5}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 5m, exp_samples: []}

  - name: two replicas raise no alarm where two may lie
    interval: 1m
    input_series:
      - {series: 'ryu_bft_witness{instance="c1"}', values: 3x5}
      - {series: 'ryu_bft_witness{instance="c2"}', values: 3x5}
      - {series: 'ryu_bft_witness{instance="c3"}', values: 3x5}
      - {series: 'ryu_bft_witness{instance="c4"}', values: 3x5}
      - {series: 'ryu_bft_replica_convicted{instance="c1",replica="c3"}', values: 1x5}
      - {series: 'ryu_bft_replica_convicted{instance="c2",replica="c3"}', values: 1x5}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 5m, exp_samples: []}

  - name: each alert fires, although c3 tries to hide
    interval: 1m
    input_series:
      - {series: 'ryu_bft_witness{instance="c1"}', values: 2x5}
      - {series: 'ryu_bft_witness{instance="c2"}', values: 2x5}
      - {series: 'ryu_bft_witness{instance="c3"}', values: 99x5}
      - {series: 'ryu_bft_witness{instance="c4"}', values: 2x5}
      - {series: 'ryu_bft_replica_convicted{instance="c3",replica="c3"}', values: -9x5}
      - {series: 'ryu_bft_replica_slow{instance="c1",replica="c3"}', values: 1x5}
      - {series: 'ryu_bft_replica_slow{instance="c2",replica="c3"}', values: 1x5}
      - {series: 'ryu_bft_fault_budget{instance="c1"}', values: 0x5}
      - {series: 'ryu_bft_fault_budget{instance="c2"}', values: 0x5}
      - {series: 'ryu_bft_replica_convicted{instance="c1",replica="c3"}', values: 1x5}
      - {series: 'ryu_bft_replica_convicted{instance="c2",replica="c3"}', values: 1x5}
      - {series: 'ryu_bft_switch_drift_total{switch="s1"}', values: 0 0 1x3}
      - {series: 'ryu_bft_app_running{instance="c1"}', values: 0x5}
      - {series: 'ryu_bft_app_unkept{instance="c1"}', values: 1x5}
      - {series: 'ryu_bft_app_can_rebuild{instance="c2"}', values: 0x5}
      - {series: 'ryu_bft_switch_refused{switch="s2"}', values: 1x5}
      - {series: 'ryu_bft_ready{instance="c1"}', values: 0x5}
      - {series: 'up{job="ryu-bft",instance="c4"}', values: 0x5}
      - {series: 'ryu_bft_health{instance="c1"}', values: 2x5}
      - {series: 'ryu_bft_health{instance="c2"}', values: 2x5}
      - {series: 'ryu_bft_health{instance="c3"}', values: 0x5}
      - {series: 'ryu_bft_problem{instance="c1",part="guard",name="s1",kind="guard_dead",severity="loss"}', values: 1x5}
      - {series: 'ryu_bft_problem{instance="c2",part="guard",name="s1",kind="guard_cut_off",severity="loss"}', values: 1x5}
      - {series: 'ryu_bft_problem{instance="c1",part="drain",name="s2",kind="drain_failed",severity="risk"}', values: 1x5}
      - {series: 'ryu_bft_problem{instance="c2",part="drain",name="s2",kind="drain_failed",severity="risk"}', values: 1x5}
    promql_expr_test:
      - expr: count by (alertname, replica, switch, name) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="NetworkDown"}', value: 1}
          - {labels: '{alertname="TrafficFails",name="s1"}', value: 1}
          - {labels: '{alertname="NetworkAtRisk",name="s2"}', value: 1}
          - {labels: '{alertname="FaultBudgetSpent"}', value: 1}
          - {labels: '{alertname="ReplicaConvicted",replica="c3"}', value: 1}
          - {labels: '{alertname="ReplicaSlow",replica="c3"}', value: 1}
          - {labels: '{alertname="SwitchDrifted",switch="s1"}', value: 1}
          - {labels: '{alertname="SwitchRefuses",switch="s2"}', value: 1}
          - {labels: '{alertname="AppCopyStopped"}', value: 1}
          - {labels: '{alertname="AppMemoryAtRisk"}', value: 1}
          - {labels: '{alertname="ProcessNotReady"}', value: 1}
          - {labels: '{alertname="ProcessDown"}', value: 1}

  - name: the network is down when no replica is left to say so
    interval: 1m
    input_series:
      - {series: 'up{job="ryu-bft",process="replica",instance="c1"}', values: 1x5}
      - {series: 'up{job="ryu-bft",process="replica",instance="c2"}', values: 0x5}
      - {series: 'up{job="ryu-bft",process="replica",instance="c3"}', values: 0x5}
      - {series: 'up{job="ryu-bft",process="replica",instance="c4"}', values: 0x5}
    promql_expr_test:
      - expr: count(ALERTS{alertname="NetworkDown", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: "{}", value: 1}]
