# A Ray head, workers, and one run whose results land in ./runs. See docs/cluster.md.
#
#   export RAY_AUTH_TOKEN=$(openssl rand -hex 32) GRIDFLOCK_USER=$(id -u):$(id -g)
#   GRIDFLOCK_WORKERS=4 GRIDFLOCK_SCENARIO=million docker compose run --build --rm run
#   docker compose down
name: gridflock

x-container: &container
  build: .
  init: true
  environment:
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set it to a secret, such as the output of openssl rand -hex 32}
  networks: [ray]
  shm_size: 256m
  tmpfs: ["/tmp:exec,mode=1777"]
  cap_drop: [ALL]

x-ready: &ready
  test: ["CMD-SHELL", "test -e $$TMPDIR/gridflock-*/ready"]
  interval: 2s
  start_period: 2m

services:
  head:
    <<: *container
    command: ["node", "--head", "head:6379", "--cores", "0"]
    healthcheck: *ready

  worker:
    <<: *container
    command: ["node", "--join", "head:6379", "--cores", "1"]
    healthcheck: *ready
    restart: on-failure
    deploy:
      replicas: ${GRIDFLOCK_WORKERS:-2}
    depends_on:
      head: { condition: service_healthy }

  run:
    <<: *container
    command: ["run", "${GRIDFLOCK_SCENARIO:-vpp-day}", "--address", "head:6379"]
    user: ${GRIDFLOCK_USER:-1000:1000}
    volumes: [".:/work"]
    depends_on:
      head: { condition: service_healthy }
      worker: { condition: service_healthy }

networks:
  ray:
    internal: true  # no route out, and no port is published
