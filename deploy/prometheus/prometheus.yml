# For the Compose file. Elsewhere, keep the job's name, which the rules and the dashboards go by.
global:
  scrape_interval: 15s
  evaluation_interval: 30s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: loadstream
    authorization:
      credentials_file: /tmp/read-token
    # A service's name has an address for each of its containers.
    dns_sd_configs:
      - names: [api, worker]
        type: A
        port: 6066
        refresh_interval: 15s
