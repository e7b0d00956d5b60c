# For the Compose overlay. Elsewhere, copy the job and list each replica as a target.
global:
  scrape_interval: 30s
  evaluation_interval: 1m

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: cdlora
    static_configs:
      - targets: ["cdlora:9877"]
