# The whole service on one machine. docs/how-to/serve.md has the steps; there is no default password.
name: phantomfit

# One by one, because `env_file` would hand every container every password.
x-settings: &settings
  PHANTOMFIT_BROKER_URL: redis://:${REDIS_PASSWORD:?set it in .env}@redis:6379/0
  PHANTOMFIT_LEASE_SECONDS: ${PHANTOMFIT_LEASE_SECONDS:-}
  PHANTOMFIT_TRIAL_SECONDS: ${PHANTOMFIT_TRIAL_SECONDS:-}
  # Each worker sees all of the host's cores, and cannot tell that the others use them too.
  PHANTOMFIT_THREADS: ${PHANTOMFIT_THREADS:-1}
  PHANTOMFIT_PROPOSAL_SECONDS: ${PHANTOMFIT_PROPOSAL_SECONDS:-}
  PHANTOMFIT_PROPOSAL_MB: ${PHANTOMFIT_PROPOSAL_MB:-}
  PHANTOMFIT_JOB_MB: ${PHANTOMFIT_JOB_MB:-}
  PHANTOMFIT_SPOOL_DIR: ${PHANTOMFIT_SPOOL_DIR:-}
  PHANTOMFIT_LOG_FORMAT: ${PHANTOMFIT_LOG_FORMAT:-}
  PHANTOMFIT_LOG_READS: ${PHANTOMFIT_LOG_READS:-}
  PHANTOMFIT_MAX_REQUEST_MB: ${PHANTOMFIT_MAX_REQUEST_MB:-}
  PHANTOMFIT_MAX_REQUESTS_PER_SECOND: ${PHANTOMFIT_MAX_REQUESTS_PER_SECOND:-}
  PHANTOMFIT_MAX_UPLOAD_MB: ${PHANTOMFIT_MAX_UPLOAD_MB:-}
  PHANTOMFIT_MAX_UNPACKED_MB: ${PHANTOMFIT_MAX_UNPACKED_MB:-}
  PHANTOMFIT_MAX_UPLOAD_FILES: ${PHANTOMFIT_MAX_UPLOAD_FILES:-}
  PHANTOMFIT_MAX_TASK_SECONDS: ${PHANTOMFIT_MAX_TASK_SECONDS:-}
  PHANTOMFIT_MAX_TASK_MB: ${PHANTOMFIT_MAX_TASK_MB:-}
  PHANTOMFIT_ENGINES: ${PHANTOMFIT_ENGINES:-}
  PHANTOMFIT_SOFA_PYTHON: ${PHANTOMFIT_SOFA_PYTHON:-}
  PHANTOMFIT_SOFA_DEADLINE_SECONDS: ${PHANTOMFIT_SOFA_DEADLINE_SECONDS:-}
  PHANTOMFIT_SOFA_MEMORY_MB: ${PHANTOMFIT_SOFA_MEMORY_MB:-}

x-confined: &confined
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  logging:
    driver: json-file
    options: {max-size: 20m, max-file: "5"}

x-phantomfit: &phantomfit
  <<: *confined
  build: .
  init: true
  volumes:
    - cache:/cache
    # The folder of a lab's own engines. PHANTOMFIT_ENGINES names their file, in /engines.
    - &engines ${PHANTOMFIT_ENGINES_DIR:-./examples/engines}:/engines:ro
  stop_grace_period: 40s
  depends_on:
    migrate: {condition: service_completed_successfully}
    redis: {condition: service_healthy}

services:
  postgres:
    <<: *confined
    image: postgres:16-bookworm
    user: postgres
    environment:
      POSTGRES_DB: phantomfit
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    command: [postgres, -c, max_connections=300]
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      # Over TCP: while it first sets itself up, the image listens on its Unix socket only.
      test: [CMD, pg_isready, --host=127.0.0.1, --port=5432, --username=postgres]
      interval: 5s
      retries: 12

  # Holds nothing that the database does not, so it has no volume.
  redis:
    <<: *confined
    image: redis:7.2-bookworm
    user: redis
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    command:
      - sh
      - -c
      - |
        exec redis-server - <<EOF
        bind 0.0.0.0
        port 6379
        save ""
        requirepass $$REDISCLI_AUTH
        EOF
    healthcheck:
      test: [CMD-SHELL, "redis-cli -p 6379 ping | grep -q PONG"]
      interval: 5s
      retries: 12

  migrate:
    <<: *phantomfit
    command: [phantomfit, db, upgrade]
    environment:
      PHANTOMFIT_DATABASE_URL: postgresql://postgres:${POSTGRES_PASSWORD:?set it in .env}@postgres:5432/phantomfit
      PHANTOMFIT_SERVER_PASSWORD: ${PHANTOMFIT_SERVER_PASSWORD:?set it in .env}
      PHANTOMFIT_WORKER_PASSWORD: ${PHANTOMFIT_WORKER_PASSWORD:?set it in .env}
    restart: "no"
    depends_on:
      postgres: {condition: service_healthy}

  api:
    <<: *phantomfit
    command: [phantomfit, serve, --host, 0.0.0.0, --port, "8000"]
    environment:
      <<: *settings
      PHANTOMFIT_DATABASE_URL: postgresql://phantomfit_server:${PHANTOMFIT_SERVER_PASSWORD:?set it in .env}@postgres:5432/phantomfit
    ports: ["127.0.0.1:${PHANTOMFIT_PORT:-8000}:8000"]
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.build_opener(r.ProxyHandler({})).open("http://127.0.0.1:8000/readyz")
      interval: 15s
      timeout: 15s
      start_period: 60s

  worker: &worker
    <<: *phantomfit
    command: [phantomfit, worker, "--slots=${PHANTOMFIT_SLOTS:-1}"]
    environment:
      <<: *settings
      PHANTOMFIT_DATABASE_URL: postgresql://phantomfit_worker:${PHANTOMFIT_WORKER_PASSWORD:?set it in .env}@postgres:5432/phantomfit
    deploy:
      # From .env, since the next `up` would forget a --scale.
      replicas: ${PHANTOMFIT_WORKERS:-2}
    healthcheck:
      test: [CMD, phantomfit, worker, --check]
      interval: 60s
      timeout: 30s
      start_period: 60s

  # The image has no SOFA. This host's folder with it is mounted at the same path.
  sofa-worker:
    <<: *worker
    profiles: [sofa]
    command: [phantomfit, worker, --engine=sofa, "--slots=${PHANTOMFIT_SLOTS:-1}"]
    volumes:
      - cache:/cache
      - *engines
      - ${PHANTOMFIT_SOFA_DIR:-/opt/sofa}:${PHANTOMFIT_SOFA_DIR:-/opt/sofa}:ro
    deploy:
      replicas: ${PHANTOMFIT_SOFA_WORKERS:-1}

volumes:
  database:
  cache:
