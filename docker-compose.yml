# docker compose up                                 one durable node, at http://localhost:8000
# docker compose --profile cluster up               also a cluster, at http://localhost:8080
# MOTES_MQTT=1 docker compose --profile mqtt up     also Mosquitto, and a feed from it
# docker compose exec motes entrypoint token        the token, made at the first start
#
# docs/docker.md describes each.
name: motes

x-motes: &motes
  build: .
  restart: unless-stopped
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *motes
  profiles: [cluster]
  networks: [default, storage]
  environment:
    MOTES_NATS: nats://nats1:4222,nats://nats2:4222,nats://nats3:4222
    MOTES_TOKEN: ${MOTES_TOKEN:-}
    MOTES_CONFIG: ${MOTES_MQTT:+/etc/motes/mqtt-shared.toml}
  depends_on: [nats1, nats2, nats3]

x-nats: &nats
  image: nats:2.15.1-alpine
  profiles: [cluster]
  restart: unless-stopped
  command: [nats-server, --config, /etc/nats/nats.conf]
  networks: [storage]
  healthcheck:
    test: [CMD, wget, -q, --spider, "http://127.0.0.1:8222/healthz"]
    interval: 10s
    start_period: 60s

# NATS parses each value as a piece of its config file, hence the inner quotes.
x-nats-environment: &nats-environment
  NATS_LISTEN: '"0.0.0.0:4222"'
  NATS_MONITOR: '"127.0.0.1:8222"'
  NATS_CLUSTER_LISTEN: '"0.0.0.0:6222"'
  NATS_ROUTES: '["nats://nats1:6222", "nats://nats2:6222", "nats://nats3:6222"]'
  NATS_STORE: '"/data"'

services:
  motes:
    <<: *motes
    hostname: motes
    ports: ["127.0.0.1:8000:8000"]
    environment:
      MOTES_TOKEN: ${MOTES_TOKEN:-}
      MOTES_CONFIG: ${MOTES_MQTT:+/etc/motes/mqtt.toml}
    volumes: ["data:/data", "secrets:/data/secrets", "./deploy:/etc/motes:ro"]

  # A node's hostname is part of its MQTT client id, which must be fixed and its own.
  node1:
    <<: *node
    hostname: node1
    volumes: ["node1:/data", "secrets:/data/secrets", "./deploy:/etc/motes:ro"]
  node2:
    <<: *node
    hostname: node2
    volumes: ["node2:/data", "secrets:/data/secrets", "./deploy:/etc/motes:ro"]

  nats1:
    <<: *nats
    environment: { <<: *nats-environment, NATS_NAME: nats1 }
    volumes: ["nats1:/data", "./deploy/nats.conf:/etc/nats/nats.conf:ro"]
  nats2:
    <<: *nats
    environment: { <<: *nats-environment, NATS_NAME: nats2 }
    volumes: ["nats2:/data", "./deploy/nats.conf:/etc/nats/nats.conf:ro"]
  nats3:
    <<: *nats
    environment: { <<: *nats-environment, NATS_NAME: nats3 }
    volumes: ["nats3:/data", "./deploy/nats.conf:/etc/nats/nats.conf:ro"]

  nginx:
    image: nginx:stable-alpine
    profiles: [cluster]
    restart: unless-stopped
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["./deploy/nginx.conf:/etc/nginx/nginx.conf:ro"]
    # nginx looks the nodes' addresses up once, so it restarts when they are made anew.
    depends_on:
      node1: { condition: service_healthy, restart: true }
      node2: { condition: service_healthy, restart: true }

  mosquitto:
    image: eclipse-mosquitto:2
    profiles: [mqtt]
    restart: unless-stopped
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - mosquitto:/mosquitto/data
      - ./deploy/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro

networks:
  storage:
    internal: true

volumes:
  data:
  secrets:
  node1:
  node2:
  nats1:
  nats2:
  nats3:
  mosquitto:
