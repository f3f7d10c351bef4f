# The gateway of a hosted app, to lay over compose.yaml. See docs/deployment.md.

services:
  gateway:
    image: ${RYU_BFT_IMAGE:-ryu-bft}
    command: ryu-bft gateway /bundle
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # It collects what the app's programs leave behind.
    init: true
    networks: [control, outside]
    restart: unless-stopped
    depends_on:
      init: {condition: service_completed_successfully}
    logging:
      driver: json-file
      options: {max-size: 10m, max-file: "3"}
    volumes: ["gateway:/bundle"]
    healthcheck:
      test: "curl -sS --fail-with-body 127.0.0.1:9799/readyz"
      interval: 3s
      start_period: 60s

networks:
  outside:
