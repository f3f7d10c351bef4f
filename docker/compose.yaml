# Four replicas, the REASSIGNER, and a ring of switches with hosts. See docs/deployment.md.

x-unprivileged: &unprivileged
  image: ${RYU_BFT_IMAGE:-ryu-bft}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  networks: [control]

x-daemon: &daemon
  <<: *unprivileged
  restart: unless-stopped
  depends_on:
    init: {condition: service_completed_successfully}
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

x-readiness: &readiness
  interval: 3s
  timeout: 3s
  retries: 3
  start_period: 60s

x-replica: &replica
  <<: *daemon
  command: ryu-manager ryu_bft.app --config-file /bundle/ryu.conf

services:
  init:
    image: ${RYU_BFT_IMAGE:-ryu-bft}
    build:
      context: ..
      dockerfile: docker/Dockerfile
      network: ${BUILD_NETWORK:-default}
      args:
        BASE_IMAGE: ${BASE_IMAGE:-debian:bookworm-slim}
    command: >-
      init-volumes --host c1 --host c2 --host c3 --host c4 --metrics-host 0.0.0.0
      --topology ring:4 ${RYU_BFT_INIT:-}
    user: root
    cap_drop: [ALL]
    cap_add: [CHOWN, DAC_READ_SEARCH]
    network_mode: none
    volumes:
      - authority:/volumes/authority
      - c1:/volumes/c1
      - c2:/volumes/c2
      - c3:/volumes/c3
      - c4:/volumes/c4
      - clients:/volumes/clients
      - gateway:/volumes/gateway
      - guards:/volumes/guards
      - reassigner:/volumes/reassigner

  c1:
    <<: *replica
    volumes: ["c1:/bundle"]
    healthcheck: {<<: *readiness, test: "curl -sS --fail-with-body 127.0.0.1:9701/readyz"}

  c2:
    <<: *replica
    volumes: ["c2:/bundle"]
    healthcheck: {<<: *readiness, test: "curl -sS --fail-with-body 127.0.0.1:9702/readyz"}

  c3:
    <<: *replica
    volumes: ["c3:/bundle"]
    healthcheck: {<<: *readiness, test: "curl -sS --fail-with-body 127.0.0.1:9703/readyz"}

  c4:
    <<: *replica
    volumes: ["c4:/bundle"]
    healthcheck: {<<: *readiness, test: "curl -sS --fail-with-body 127.0.0.1:9704/readyz"}

  reassigner:
    <<: *daemon
    command: ryu-bft reassigner /bundle
    volumes: ["reassigner:/bundle"]
    healthcheck: {<<: *readiness, test: "curl -sS --fail-with-body 127.0.0.1:9700/readyz"}

  switches:
    <<: *daemon
    command: run-switches /bundles
    user: root
    # NET_ADMIN and NET_RAW are for Open vSwitch, and SYS_ADMIN for the hosts' namespaces. The
    # rest let the guards be started and stopped as another user.
    cap_add: [NET_ADMIN, NET_RAW, SYS_ADMIN, CHOWN, DAC_READ_SEARCH, KILL, SETGID, SETUID]
    # Docker's AppArmor profile forbids the mounts that `ip netns` makes.
    security_opt: ["no-new-privileges:true", "apparmor:unconfined"]
    devices: [/dev/net/tun]
    tmpfs: ["/run:mode=755", /tmp]
    volumes: ["guards:/bundles"]
    healthcheck: {<<: *readiness, test: "curl -sS --fail-with-body 127.0.0.1:9801/readyz"}

  # Makes `up --detach` return only when hosts can talk.
  ready:
    <<: *unprivileged
    command: "true"
    depends_on:
      c1: &healthy {condition: service_healthy}
      c2: *healthy
      c3: *healthy
      c4: *healthy
      reassigner: *healthy
      switches: *healthy

  # Not a daemon: docker compose run --rm cli status
  cli:
    <<: *unprivileged
    profiles: [tools]
    entrypoint: ryu-bft
    command: status
    environment: {RYU_BFT_DIR: /bundles}
    volumes: ["clients:/bundles"]

networks:
  control: {internal: true}

volumes:
  authority:
  c1:
  c2:
  c3:
  c4:
  clients:
  gateway:
  guards:
  reassigner:
