# Kafka, Redis and one worker, at the addresses that `make services` and `loadstream run` use.
# Nothing here asks for a password, so every port is published on loopback only.
services:
  kafka:
    image: apache/kafka:4.1.1
    restart: unless-stopped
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
    healthcheck:
      test: ["CMD", "/opt/kafka/bin/kafka-topics.sh", "--bootstrap-server", "kafka:9092", "--list"]
      interval: 15s
      timeout: 15s
      retries: 8

  redis:
    image: redis:8.2-alpine
    restart: unless-stopped
    command: ["redis-server", "--appendonly", "yes", "--maxmemory-policy", "noeviction"]
    ports:
      - "127.0.0.1:16379:6379"
    volumes:
      - redis:/data
    healthcheck:
      test: ["CMD-SHELL", "redis-cli ping | grep -q PONG"]
      interval: 5s
      timeout: 5s
      retries: 12

  worker:
    build:
      context: .
      dockerfile: deploy/Dockerfile
    # A worker exits when a batch fails, and takes that batch up again when it is restarted.
    restart: unless-stopped
    stop_grace_period: 60s
    ports:
      - "127.0.0.1:6066:6066"
    environment:
      LOADSTREAM_KAFKA: kafka:9092
      LOADSTREAM_REDIS: redis://redis:6379
      # Inside its container the worker listens on every address. Set both tokens before you publish the port further.
      LOADSTREAM_ALLOW_ANONYMOUS: "true"
      LOADSTREAM_ALLOWED_HOSTS: worker
      LOADSTREAM_READ_TOKEN: ${LOADSTREAM_READ_TOKEN:-}
      LOADSTREAM_WRITE_TOKEN: ${LOADSTREAM_WRITE_TOKEN:-}
    depends_on:
      kafka:
        condition: service_healthy
      redis:
        condition: service_healthy
    healthcheck:
      test: ["CMD", "python", "-c", "import urllib.request; urllib.request.urlopen('http://127.0.0.1:6066/readyz')"]
      interval: 15s
      timeout: 10s
      start_period: 60s

volumes:
  kafka:
  redis:
