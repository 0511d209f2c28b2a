# The server's side for nodes on other hosts: TLS, and only registered nodes. See docs/deployment.md.
#
#   flower-ota keys --host server.example.org
#   FLOWER_OTA_BIND=0.0.0.0 docker compose -f docker-compose.tls.yml up --detach

x-service: &service
  image: ${FLOWER_OTA_IMAGE:-flower-ota}
  pull_policy: never
  init: true
  user: "0:0" # only until the entrypoint becomes the user who owns the keys; see docker/as-owner
  working_dir: /project
  environment:
    OWNER_OF: /keys
    FLOWER_OTA_DATA: /data
    FLOWER_OTA_RESULTS: /project/results

x-health: &health
  interval: 5s
  timeout: 10s
  retries: 40

services:
  superlink:
    <<: *service
    build:
      context: .
      args: [BASE_IMAGE, TORCH_INDEX_URL, TORCH_PIP_OPTIONS, EXTRA_PACKAGES]
    # A SuperLink forgets its nodes when it ends, so they are registered at every start.
    command:
      - sh
      - -c
      - >-
        rm -f /tmp/registered;
        (flower-ota register /keys/nodes --wait 180 --root-certificates /keys/ca.crt && touch /tmp/registered) &
        exec flower-superlink --host 0.0.0.0 --port 8000 --enable-supernode-auth
        --ssl-ca-certfile /keys/ca.crt --ssl-certfile /keys/server.crt --ssl-keyfile /keys/server.key
    volumes:
      - ./keys/server:/keys:ro
      - ./configs:/project/configs:ro
      - ${FLOWER_OTA_DATA:-./data}:/data
      - ./results:/project/results
    healthcheck:
      <<: *health
      test: [CMD, test, -e, /tmp/registered]

  # The only published port. It opens once the nodes' keys are registered.
  gateway:
    <<: *service
    command: flower-ota gateway /keys --superlink superlink:8000 --host 0.0.0.0
    ports:
      - ${FLOWER_OTA_BIND:-127.0.0.1}:${FLOWER_OTA_PORT:-8443}:8443
    volumes:
      - ./keys/server:/keys:ro
    depends_on:
      superlink: {condition: service_healthy}
    healthcheck:
      <<: *health
      test: [CMD, python, -Ic, "import socket; socket.create_connection(('127.0.0.1', 8443), 5)"]

  submit:
    <<: *service
    command: >-
      flower-ota submit --superlink superlink:8000 --root-certificates /keys/ca.crt
      ${FLOWER_OTA_CONFIG:-quickstart trials=1 rounds=3}
    volumes:
      - ./keys/server:/keys:ro
      - ./configs:/project/configs:ro
    depends_on:
      gateway: {condition: service_healthy}
