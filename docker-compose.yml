# Loadstream on Kafka, Redis and PostgreSQL, with simulated meters. docs/deployment.md has the commands.
# Kafka, Redis, PostgreSQL and Prometheus ask for no password, so every port is published on loopback only.
name: loadstream

x-service: &service
  restart: unless-stopped
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

x-loadstream: &loadstream
  <<: *service
  build:
    context: .
    dockerfile: deploy/Dockerfile
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes:
    - ./deploy/compose:/etc/loadstream:ro

x-worker: &worker
  <<: *loadstream
  command: [run]
  environment:
    LOADSTREAM_CONFIG: /etc/loadstream/loadstream.toml
    LOADSTREAM_KAFKA: kafka:9092
    LOADSTREAM_REDIS: redis://redis:6379
    LOADSTREAM_ARCHIVE: postgresql://loadstream@postgres:5432/loadstream
    # Set both tokens before you publish the port beyond loopback.
    LOADSTREAM_ALLOW_ANONYMOUS: "true"
    LOADSTREAM_ALLOWED_HOSTS: api,worker
    LOADSTREAM_READ_TOKEN: ${LOADSTREAM_READ_TOKEN:-}
    LOADSTREAM_WRITE_TOKEN: ${LOADSTREAM_WRITE_TOKEN:-}
    LOADSTREAM_WEATHER_KEY: ${LOADSTREAM_WEATHER_KEY:-}
  depends_on:
    kafka: {condition: service_healthy}
    # A worker takes readings into Kafka while it waits for Redis.
    redis: {condition: service_started}
    # Nor does it wait for the archive, which catches up.
    postgres: {condition: service_started}
  # A worker takes up to 15 s for the batch in hand, and then leaves its group.
  stop_grace_period: 45s
  healthcheck:
    # Unlike urllib, http.client ignores the proxy variables that Docker may pass in.
    test:
      - CMD
      - python
      - -c
      - >-
        import http.client, sys; worker = http.client.HTTPConnection('127.0.0.1:6066');
        worker.request('GET', '/readyz?scope=intake'); sys.exit(worker.getresponse().status != 200)
    interval: 10s
    timeout: 10s
    retries: 6
    start_period: 2m

services:
  kafka:
    <<: *service
    image: apache/kafka:4.1.1
    ports:
      - "127.0.0.1:19092:19092"
    environment:
      CLUSTER_ID: bG9hZHN0cmVhbS1sb2NhbA
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: CONTAINERS
      KAFKA_LISTENERS: CONTAINERS://:9092,HOST://:19092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: CONTAINERS://kafka:9092,HOST://127.0.0.1:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: CONTAINERS:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    volumes:
      - kafka:/var/lib/kafka/data
    stop_grace_period: 45s
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:9092", --list]
      interval: 15s
      timeout: 30s
      retries: 8

  redis:
    <<: *service
    image: redis:8.2-alpine
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction]
    ports:
      - "127.0.0.1:16379:6379"
    volumes:
      - redis:/data
    stop_grace_period: 45s
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s
      timeout: 5s
      retries: 12
      start_period: 2m

  postgres:
    <<: *service
    image: postgres:17-alpine
    environment:
      POSTGRES_USER: loadstream
      POSTGRES_HOST_AUTH_METHOD: trust
    ports:
      - "127.0.0.1:15432:5432"
    volumes:
      - postgres:/var/lib/postgresql/data
    stop_grace_period: 45s
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, loadstream]
      interval: 5s
      timeout: 5s
      retries: 12
      start_period: 2m

  # A worker like the others. Only one container can have the host's port, and any worker answers for any meter.
  api:
    <<: *worker
    ports:
      - "127.0.0.1:6066:6066"

  worker: *worker

  feed:
    <<: *loadstream
    command: [simulate]
    environment:
      LOADSTREAM_CONFIG: /etc/loadstream/loadstream.toml
      LOADSTREAM_KAFKA: kafka:9092
    depends_on:
      api: {condition: service_healthy}

  prometheus:
    <<: *service
    profiles: [monitoring]
    image: prom/prometheus:v3.5.0
    # Its configuration cannot name a variable, so the token goes through a file.
    entrypoint: [/bin/sh, -c]
    command:
      - >-
        printenv LOADSTREAM_READ_TOKEN > /tmp/read-token &&
        exec prometheus --config.file=/etc/prometheus/prometheus.yml --storage.tsdb.path=/prometheus
    environment:
      # Workers that have no read token ignore the one that is sent. Grafana refuses to send an empty one.
      LOADSTREAM_READ_TOKEN: &read-token ${LOADSTREAM_READ_TOKEN:-none}
    ports:
      - "127.0.0.1:9090:9090"
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    <<: *service
    profiles: [monitoring]
    image: grafana/grafana:12.3.1
    environment:
      GF_PLUGINS_PREINSTALL_SYNC: yesoreyeram-infinity-datasource@3.8.0
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/forecasts.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      LOADSTREAM_READ_TOKEN: *read-token
    ports:
      - "127.0.0.1:3000:3000"
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

volumes:
  kafka:
  redis:
  postgres:
  prometheus:
  grafana:
