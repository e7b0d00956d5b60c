# Adds cdlora, Prometheus and Grafana to the official chirpstack-docker set-up, and changes none of its
# services. docs/operate/deploy.md has the steps. From the chirpstack-docker folder:
#
#   docker compose -f docker-compose.yml -f cdlora/deploy/compose.yml up -d
#
# Compose reads every path from that folder. Set CDLORA_REPO if this repository is not ./cdlora there.
services:
  cdlora:
    build:
      context: ${CDLORA_REPO:-./cdlora}
      dockerfile: deploy/Dockerfile
    restart: unless-stopped
    depends_on:
      - chirpstack
    environment:
      CDLORA_CONFIG: /etc/cdlora/cdlora.toml
      CDLORA_SERVER: chirpstack:8080
      CDLORA_API_KEY_FILE: /run/secrets/cdlora_api_key
      CDLORA_CONTROL_TOKEN_FILE: /run/secrets/cdlora_control_token
      # Read only if cdlora.toml sets source = "redis".
      CDLORA_CHIRPSTACK_REDIS_URL: redis://redis:6379/0
    secrets:
      - cdlora_api_key
      - cdlora_control_token
    volumes:
      - ${CDLORA_REPO:-./cdlora}/deploy/cdlora.toml:/etc/cdlora/cdlora.toml:ro
      - cdlora-state:/var/lib/cdlora
    read_only: true
    tmpfs:
      - /tmp
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true
    stop_grace_period: 30s

  cdlora-prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=90d
    volumes:
      - ${CDLORA_REPO:-./cdlora}/deploy/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ${CDLORA_REPO:-./cdlora}/grafana/alerts.yml:/etc/prometheus/alerts.yml:ro
      - cdlora-prometheus:/prometheus
    ports:
      - "127.0.0.1:${CDLORA_PROMETHEUS_PORT:-9090}:9090"

  cdlora-grafana:
    image: grafana/grafana:12.3.0
    restart: unless-stopped
    depends_on:
      - cdlora-prometheus
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/cdlora_grafana_password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/cdlora/cdlora-fleet.json
    secrets:
      - cdlora_grafana_password
    volumes:
      - ${CDLORA_REPO:-./cdlora}/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ${CDLORA_REPO:-./cdlora}/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ${CDLORA_REPO:-./cdlora}/grafana/dashboards:/etc/grafana/cdlora:ro
      - cdlora-grafana:/var/lib/grafana
    ports:
      - "127.0.0.1:${CDLORA_GRAFANA_PORT:-3000}:3000"

secrets:
  cdlora_api_key:
    file: ./cdlora-secrets/api-key
  cdlora_control_token:
    file: ./cdlora-secrets/control-token
  cdlora_grafana_password:
    file: ./cdlora-secrets/grafana-password

volumes:
  cdlora-state:
  cdlora-prometheus:
  cdlora-grafana:
