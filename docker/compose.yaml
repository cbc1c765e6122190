# A trial on one machine, with no TLS. In this folder:
#   GRIDSENTRY_CONSOLE_TOKEN=... docker compose up --build --scale worker=2
name: gridsentry

x-gridsentry: &gridsentry
  image: gridsentry
  pull_policy: never
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  tmpfs: [/tmp]
  volumes: ["data:/data:ro", "cache:/cache"]
  depends_on:
    site: { condition: service_completed_successfully }

services:
  kafka:
    image: apache/kafka:4.4.0
    restart: unless-stopped
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_LISTENERS: PLAINTEXT://kafka:9092,CONTROLLER://kafka:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:9092"]
      interval: 10s
      retries: 12

  # Simulates and fits a site once, and makes its topics.
  site:
    <<: *gridsentry
    build: { context: .., dockerfile: docker/Dockerfile }
    restart: "no"
    volumes: ["data:/data", "cache:/cache"]
    depends_on:
      kafka: { condition: service_healthy }
    entrypoint: [sh, -ec]
    command:
      - |
        test -e /data/truth.json || gridsentry simulate "${SCENARIO:-ieee118}" -o /data
        test -e /data/site/fit.npz || gridsentry fit /data/site /data/history.csv.gz
        gridsentry topics /data/site --broker kafka:9092

  worker:
    <<: *gridsentry
    command: [worker, /data/site, --broker, "kafka:9092", --listen, "0.0.0.0:9464", --log-json]
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.urlopen("http://127.0.0.1:9464/readyz")
      start_period: 3m

  # Plays the scenario in real time, and again when it ends.
  producers:
    <<: *gridsentry
    command: [simulate, "${SCENARIO:-ieee118}", --broker, "kafka:9092"]

  console:
    <<: *gridsentry
    command: [console, /data/site, --broker, "kafka:9092", --listen, "0.0.0.0:8080"]
    environment:
      GRIDSENTRY_CONSOLE_TOKEN: ${GRIDSENTRY_CONSOLE_TOKEN:?choose a token for the console}
    ports: ["127.0.0.1:8080:8080"]

  forward:
    <<: *gridsentry
    command: [forward, /data/site, --broker, "kafka:9092", --alertmanager, "http://alertmanager:9093"]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./rules.yml:/etc/prometheus/rules.yml:ro
    ports: ["127.0.0.1:9090:9090"]

  alertmanager:
    image: prom/alertmanager:v0.28.1
    restart: unless-stopped
    volumes: ["./alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro"]
    ports: ["127.0.0.1:9093:9093"]

volumes:
  kafka:
  data:
  cache:
