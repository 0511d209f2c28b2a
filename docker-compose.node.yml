# One node on a host of its own, for the server of docker-compose.tls.yml. See docs/deployment.md.
#
#   SERVER=server.example.org:8443 NODE_KEYS=./keys/node-1 DEVICES=0-9 docker compose -f docker-compose.node.yml up

services:
  node:
    image: ${FLOWER_OTA_IMAGE:-flower-ota}
    build:
      context: .
      args: [BASE_IMAGE, TORCH_INDEX_URL, TORCH_PIP_OPTIONS, EXTRA_PACKAGES]
    init: true
    restart: unless-stopped # a SuperNode exits when a restarted SuperLink no longer knows it
    network_mode: host # it reaches the server as its host does, and listens on loopback only
    user: "0:0" # only until the entrypoint becomes the user who owns the keys; see docker/as-owner
    working_dir: /project
    environment:
      OWNER_OF: /keys
      FLOWER_OTA_DATA: /data
    command:
      - flower-supernode
      - --superlink=${SERVER:?give the server as HOST:PORT}
      - --root-certificates=/keys/ca.crt
      - --auth-supernode-private-key=/keys/node.key
      - --port=${NODE_PORT:-9094}
      - --node-config=devices='${DEVICES:?give the devices of this node, such as 0-9}'
    volumes:
      - ${NODE_KEYS:?give the key folder of this node, such as ./keys/node-1}:/keys:ro
      - ./configs:/project/configs:ro
      - ${FLOWER_OTA_DATA:-./data}:/data
    healthcheck:
      interval: 5s
      timeout: 10s
      retries: 40
      test: [CMD, python, -Ic, "import socket; socket.create_connection(('127.0.0.1', ${NODE_PORT:-9094}), 5)"]
