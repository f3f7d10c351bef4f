# The targets are those of docker/compose.yaml. Elsewhere, use each member.toml's `metrics` port.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: ryu-bft
    static_configs:
      - targets: ["c1:9701", "c2:9702", "c3:9703", "c4:9704"]
        labels: {process: replica}
      - targets: ["switches:9801"]
        labels: {process: guard}
      - targets: ["reassigner:9700"]
        labels: {process: reassigner}
