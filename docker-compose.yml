# A SuperLink, three SuperNodes, and a service that submits one experiment. See docs/deployment.md.
#
#   docker compose up --exit-code-from submit
#   FLOWER_OTA_CONFIG="paper/accuracy-g3-mode2 trials=1" docker compose up --exit-code-from submit

x-service: &service
  image: ${FLOWER_OTA_IMAGE:-flower-ota}
  pull_policy: never
  init: true
  user: "0:0" # only until the entrypoint becomes the user who owns ./configs; see docker/as-owner
  working_dir: /project
  environment:
    OWNER_OF: /project/configs
    FLOWER_OTA_DATA: /data
    FLOWER_OTA_RESULTS: /project/results

x-health: &health
  interval: 5s
  timeout: 10s
  retries: 40

x-node: &node
  <<: *service
  # A SuperNode exits when a restarted SuperLink no longer knows it, which must not end `up`.
  entrypoint: [as-owner, sh, -c, 'while true; do "$$@"; sleep 2; done', rejoin]
  volumes:
    - ./configs:/project/configs:ro
    - ${FLOWER_OTA_DATA:-./data}:/data
  depends_on:
    superlink: {condition: service_healthy}
  healthcheck:
    <<: *health
    test: [CMD, python, -Ic, "import socket; socket.create_connection(('127.0.0.1', 9094), 5)"]

services:
  superlink:
    <<: *service
    build:
      context: .
      args: [BASE_IMAGE, TORCH_INDEX_URL, TORCH_PIP_OPTIONS, EXTRA_PACKAGES]
    command: flower-superlink --insecure --host 0.0.0.0 --port 8000
    volumes:
      - ./configs:/project/configs:ro
      - ${FLOWER_OTA_DATA:-./data}:/data
      - ./results:/project/results
    healthcheck:
      <<: *health
      test: [CMD, python, -Ic, "import socket; socket.create_connection(('127.0.0.1', 8000), 5)"]

  node-1:
    <<: *node
    command: [flower-supernode, --insecure, --superlink, "superlink:8000",
              --node-config, "${NODE_1:-partition-id=0 num-partitions=3}"]

  node-2:
    <<: *node
    command: [flower-supernode, --insecure, --superlink, "superlink:8000",
              --node-config, "${NODE_2:-partition-id=1 num-partitions=3}"]

  node-3:
    <<: *node
    command: [flower-supernode, --insecure, --superlink, "superlink:8000",
              --node-config, "${NODE_3:-partition-id=2 num-partitions=3}"]

  submit:
    <<: *service
    command: flower-ota submit --superlink superlink:8000 ${FLOWER_OTA_CONFIG:-quickstart trials=1 rounds=3}
    volumes:
      - ./configs:/project/configs:ro
    depends_on:
      node-1: {condition: service_healthy}
      node-2: {condition: service_healthy}
      node-3: {condition: service_healthy}
