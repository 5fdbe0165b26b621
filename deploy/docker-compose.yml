# One container for each rack, one for the coordinator, one for S3 and the dashboard, and a volume
# for each node. `init` makes the configuration and the secrets, once, in the volume `config`.
#
#   docker compose up --detach
#   docker compose exec -T coordinator0 rackmsr put - my/key < FILE
#
# Written by `rackmsr compose`.
x-role: &role
  image: ${RACKMSR_IMAGE:-rackmsr}
  pull_policy: never
  cap_drop:
  - ALL
  security_opt:
  - no-new-privileges
  logging:
    driver: json-file
    options:
      max-size: 16m
      max-file: '2'
  depends_on:
    init:
      condition: service_completed_successfully
  restart: unless-stopped
  stop_grace_period: 15s
  dns:
  - 127.0.0.1
  dns_search:
  - .
services:
  init:
    image: ${RACKMSR_IMAGE:-rackmsr}
    pull_policy: never
    cap_drop:
    - ALL
    security_opt:
    - no-new-privileges
    logging:
      driver: json-file
      options:
        max-size: 16m
        max-file: '2'
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      args:
      - BASE_IMAGE
    command: init --docker --publish coordinator0=${RACKMSR_PORT:-7400} --publish s3=${RACKMSR_S3_PORT:-9000} --publish dashboard=${RACKMSR_DASHBOARD_PORT:-9001}
    network_mode: none
    healthcheck:
      disable: true
    volumes:
    - config:/etc/rackmsr
  coordinator0:
    <<: *role
    command: serve coordinator coordinator0
    ports:
    - 127.0.0.1:${RACKMSR_PORT:-7400}:7400
    volumes:
    - config:/etc/rackmsr:ro
    - catalog:/var/lib/rackmsr/catalog
  gateway:
    <<: *role
    command: serve gateway gateway
    ports:
    - 127.0.0.1:${RACKMSR_S3_PORT:-9000}:9000
    - 127.0.0.1:${RACKMSR_DASHBOARD_PORT:-9001}:9001
    volumes:
    - config:/etc/rackmsr:ro
    depends_on:
      coordinator0:
        condition: service_healthy
      rack0:
        condition: service_healthy
      rack1:
        condition: service_healthy
      rack2:
        condition: service_healthy
      rack3:
        condition: service_healthy
      rack4:
        condition: service_healthy
      rack5:
        condition: service_healthy
  rack0:
    <<: *role
    command: serve rack rack0
    extra_hosts:
    - rack0:127.0.0.1
    volumes:
    - config:/etc/rackmsr:ro
    - rack0-node0:/var/lib/rackmsr/disk0
    - rack0-node1:/var/lib/rackmsr/disk1
    - rack0-node2:/var/lib/rackmsr/disk2
  rack1:
    <<: *role
    command: serve rack rack1
    extra_hosts:
    - rack1:127.0.0.1
    volumes:
    - config:/etc/rackmsr:ro
    - rack1-node0:/var/lib/rackmsr/disk0
    - rack1-node1:/var/lib/rackmsr/disk1
    - rack1-node2:/var/lib/rackmsr/disk2
  rack2:
    <<: *role
    command: serve rack rack2
    extra_hosts:
    - rack2:127.0.0.1
    volumes:
    - config:/etc/rackmsr:ro
    - rack2-node0:/var/lib/rackmsr/disk0
    - rack2-node1:/var/lib/rackmsr/disk1
    - rack2-node2:/var/lib/rackmsr/disk2
  rack3:
    <<: *role
    command: serve rack rack3
    extra_hosts:
    - rack3:127.0.0.1
    volumes:
    - config:/etc/rackmsr:ro
    - rack3-node0:/var/lib/rackmsr/disk0
    - rack3-node1:/var/lib/rackmsr/disk1
    - rack3-node2:/var/lib/rackmsr/disk2
  rack4:
    <<: *role
    command: serve rack rack4
    extra_hosts:
    - rack4:127.0.0.1
    volumes:
    - config:/etc/rackmsr:ro
    - rack4-node0:/var/lib/rackmsr/disk0
    - rack4-node1:/var/lib/rackmsr/disk1
    - rack4-node2:/var/lib/rackmsr/disk2
  rack5:
    <<: *role
    command: serve rack rack5
    extra_hosts:
    - rack5:127.0.0.1
    volumes:
    - config:/etc/rackmsr:ro
    - rack5-node0:/var/lib/rackmsr/disk0
    - rack5-node1:/var/lib/rackmsr/disk1
    - rack5-node2:/var/lib/rackmsr/disk2
volumes:
  config: {}
  catalog: {}
  rack0-node0: {}
  rack0-node1: {}
  rack0-node2: {}
  rack1-node0: {}
  rack1-node1: {}
  rack1-node2: {}
  rack2-node0: {}
  rack2-node1: {}
  rack2-node2: {}
  rack3-node0: {}
  rack3-node1: {}
  rack3-node2: {}
  rack4-node0: {}
  rack4-node1: {}
  rack4-node2: {}
  rack5-node0: {}
  rack5-node1: {}
  rack5-node2: {}
