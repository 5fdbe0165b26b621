# PostgreSQL as the catalog, and a second coordinator. For a new cluster:
#
#   docker compose -f docker-compose.yml -f docker-compose.postgres.yml up --detach
#
# `init` makes the database's password, which stays in the volume `config`.
services:
  init:
    command: >-
      init --docker --coordinators 2
      --catalog postgresql://rackmsr@database/rackmsr --new-catalog-password
      --publish coordinator0=${RACKMSR_PORT:-7400} --publish coordinator1=${RACKMSR_SECOND_PORT:-7401}
      --publish s3=${RACKMSR_S3_PORT:-9000} --publish dashboard=${RACKMSR_DASHBOARD_PORT:-9001}
  database:
    image: ${POSTGRES_IMAGE:-postgres:17}
    depends_on:
      init:
        condition: service_completed_successfully
    restart: unless-stopped
    logging: &logging
      driver: json-file
      options: {max-size: 16m, max-file: '2'}
    environment:
      # A place of our own: the image's default moved in 18, which refuses a volume at the old one.
      PGDATA: /var/lib/database
      POSTGRES_USER: rackmsr
      POSTGRES_PASSWORD_FILE: /etc/rackmsr/secrets/catalog.password
    healthcheck:
      # Over TCP, because the server that initialises the database listens on a socket only.
      test: pg_isready --quiet --host 127.0.0.1 --username rackmsr
      interval: 3s
      start_period: 60s
    volumes:
    - config:/etc/rackmsr:ro
    - database:/var/lib/database
  coordinator0:
    depends_on: &database
      database:
        condition: service_healthy
  coordinator1:
    image: ${RACKMSR_IMAGE:-rackmsr}
    pull_policy: never
    command: serve coordinator coordinator1
    depends_on: *database
    restart: unless-stopped
    stop_grace_period: 15s
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    logging: *logging
    dns: [127.0.0.1]
    dns_search: [.]
    ports:
    - 127.0.0.1:${RACKMSR_SECOND_PORT:-7401}:7400
    volumes:
    - config:/etc/rackmsr:ro
volumes:
  database: {}
